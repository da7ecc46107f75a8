// Small square matrices, for the semidefinite cone: products, Cholesky factors and eigenvalues.
//
// No branch depends on one lane alone, and a lane that has converged is left exactly as it is.
#pragma once

#include "matrices/dense/products.h"

namespace jaxipm::JAXIPM_ISA {

// A view of k rows, each padded to whole packs. The padding is zero, or at least finite while the entries are.
template <class L>
struct SquareView {
  JAXIPM_LAYOUT_TYPES(L);
  static Index size(Index k) { return k * packs<L>(k); }
  SquareView(Packs data, Index k, Index number) : data(data + number * size(k)), k(k), width(packs<L>(k)) {}

  JAXIPM_INLINE Packs row(Index i) const { return data + i * width; }
  JAXIPM_INLINE Element& operator()(Index i, Index j) const { return elements<L>(row(i))[j]; }
  void clear() const { std::memset(data, 0, k * width * sizeof(Pack)); }

  void transpose_into(SquareView out) const {
    for (Index i = 0; i < k; ++i) {
      out.row(i)[width - 1] = Pack{};
      for (Index j = 0; j < k; ++j) out(i, j) = (*this)(j, i);
    }
  }

  // This becomes A'B, for the first `depth` rows of each. With `upper`, entries below the diagonal may be left out.
  void set_product(SquareView A, SquareView B, Index depth, bool upper = false) const {
    set_rows(&A(0, 0), 1, width * L::kElements, k, B, depth, upper);
  }

  // Its first `rows` become those of AB.
  void set_plain_product(SquareView A, SquareView B, Index rows) const {
    set_rows(&A(0, 0), width * L::kElements, 1, rows, B, k, false);
  }

  void scale_rows(const Element* factors) const {
    for (Index i = 0; i < k; ++i) {
      for (Index j = 0; j < width; ++j) row(i)[j] *= factors[i];
    }
  }

  // Overwrites it with the upper triangular C that has C'C for it. If rounding has put it on the boundary of the cone,
  // it counts as just inside.
  void cholesky(Packs spare) const {
    Element* const least = elements<L>(spare);
    for (Index i = 0; i < k; ++i) least[i] = 4 * kEps * (*this)(i, i);
    for (Index i = 0; i < k; ++i) {
      const Index first = i / L::kElements;
      for (Index l = 0; l < i; ++l) add_multiple(row(i), -(*this)(l, i), row(l), first);
      const Element root = sqrt(max((*this)(i, i), least[i])), inverse = 1 / root;
      for (Index j = first; j < width; ++j) row(i)[j] *= inverse;
      for (Index j = 0; j < i; ++j) (*this)(i, j) = Element{};
      (*this)(i, i) = root;
    }
  }

  // B becomes C^-1 B, for this upper triangular C.
  void solve(SquareView B) const {
    for (Index i = k; i-- > 0;) {
      for (Index l = i + 1; l < k; ++l) add_multiple(B.row(i), -(*this)(i, l), B.row(l), 0);
      const Element inverse = 1 / (*this)(i, i);
      for (Index j = 0; j < width; ++j) B.row(i)[j] *= inverse;
    }
  }

  JAXIPM_INLINE void add_multiple(Packs out, Element factor, ConstPacks v, Index first) const {
    for (Index j = first; j < width; ++j) out[j] += factor * v[j];
  }

  const Packs data;
  const Index k, width;

 private:
  __attribute__((noinline)) void set_rows(const Element* a, Index down, Index across, Index rows, SquareView B,
                                          Index depth, bool upper) const {
    for_tiles<kTileRows>(0, rows, [&](Index i, auto height) {
      for_tiles<3>(upper ? i / L::kElements : 0, width, [&](Index j, auto length) {
        constexpr int kRows = decltype(height){}, kColumns = length;
        Pack sums[kRows][kColumns] = {};
        for (Index l = 0; l < depth; ++l) {
          JAXIPM_UNROLL
          for (int r = 0; r < kRows; ++r) {
            JAXIPM_UNROLL
            for (int c = 0; c < kColumns; ++c) sums[r][c] += a[(i + r) * down + l * across] * B.row(l)[j + c];
          }
        }
        JAXIPM_UNROLL
        for (int r = 0; r < kRows; ++r) {
          JAXIPM_UNROLL
          for (int c = 0; c < kColumns; ++c) row(i + r)[j + c] = sums[r][c];
        }
      });
    });
  }
};

// Householder's reduction to tridiagonal form, and then the QL algorithm with Wilkinson's shifts.
template <class L>
class Eigensolver {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  static constexpr Index kVectors = 4;  // That `memory` must hold.
  Eigensolver(Packs memory, Index k)
      : values(elements<L>(memory)),
        k_(k),
        width_(packs<L>(k)),
        beside_(elements<L>(memory + width_)),
        weights_(elements<L>(memory + 2 * width_)),
        image_(memory + 3 * width_) {}

  // Overwrites the symmetric A. The `vectors` are rows.
  __attribute__((noinline)) void solve(SquareView<L> A, SquareView<L> vectors) const {
    const Element scale = normalise(A);
    reduce(A);
    accumulate(A, vectors);
    for (Index l = 0; l + 1 < k_; ++l) {
      for (int sweeps = 0; sweeps < kMostSweeps && sweep(l, vectors);) ++sweeps;
    }
    for (Index i = 0; i < k_; ++i) values[i] /= scale;
  }

  // A lower bound on the lesser of A's least eigenvalue and the negative `ceiling`, within the fraction `kClose`.
  // Laguerre's iteration rises to a polynomial's least root, if they are all real, and never passes it.
  __attribute__((noinline)) Element least(SquareView<L> A, Element ceiling) const {
    const Element scale = normalise(A), zero = {};
    reduce(A);
    ceiling *= scale;
    Element x = ceiling;
    for (Index i = 0; i < k_; ++i) x = min(x, values[i] - abs(beside_[i]) - (i > 0 ? abs(beside_[i - 1]) : zero));
    for (Index i = 0; i < k_; ++i) beside_[i] *= beside_[i];
    auto moving = x < ceiling;
    for (int round = 0; round < kMostSweeps && any(moving); ++round) {
      // The sums of 1 / (eigenvalue - x) and of its square, from the pivots of T - x and their derivatives.
      Element first = zero, second = zero, inverse = zero, slope = zero, bend = zero, least_pivot = zero + 1;
      for (Index i = 0; i < k_; ++i) {
        const Element pull = i > 0 ? beside_[i - 1] * inverse : zero, pivot = values[i] - x - pull;
        inverse = 1 / pivot, least_pivot = min(least_pivot, pivot);
        bend = pull * (bend + 2 * slope * slope) * inverse, slope = (1 + pull * slope) * inverse;
        first += slope, second += slope * slope + bend;
      }
      const T k = k_;
      const Element step = k / (first + sqrt(max(zero, (k - 1) * (k * second - first * first))));
      moving &= (least_pivot > 0) & (step > 0);
      const Element beyond = x + first / second;  // The root is no higher.
      x = moving ? x + step : x;
      moving &= (x < ceiling) & (beyond - x > kClose * abs(x) + kEps);
    }
    return min(x, ceiling) / scale;
  }

  Element* const values;

 private:
  static constexpr int kMostSweeps = 40;
  static constexpr T kClose = 1e-8;

  // So that no square overflows. Returns the factor.
  Element normalise(SquareView<L> A) const {
    Pack most = {};
    for (Index j = 0; j < k_ * width_; ++j) most = max(most, abs(A.data[j]));
    const Pack scale = normaliser(L::greatest(most));
    for (Index j = 0; j < k_ * width_; ++j) A.data[j] *= scale;
    return L::element(scale);
  }

  // Row i is left as the normal v of the reflection I - weight v v'.
  void reduce(SquareView<L> A) const {
    for (Index i = 0; i < k_; ++i) {
      const Packs v = A.row(i);
      const Index first = (i + 1) / L::kElements;
      values[i] = A(i, i), beside_[i] = i + 1 < k_ ? A(i, i + 1) : Element{};
      if (i + 2 >= k_) continue;
      for (Index j = first * L::kElements; j <= i; ++j) A(i, j) = Element{};
      const Element square = dot(v, v, first), head = A(i, i + 1), length = head < 0 ? -sqrt(square) : sqrt(square);
      const Element weight = weights_[i] = square > 1e-200 ? 1 / (square + length * head) : Element{};
      beside_[i] = -length, A(i, i + 1) += length;
      combine(A, v, i + 1, weight);
      A.add_multiple(image_, -0.5 * weight * dot(v, image_, first), v, first);
      for (Index l = i + 1; l < k_; ++l) {
        const Element of_image = A(i, l), of_normal = elements<L>(image_)[l];
        for (Index j = first; j < width_; ++j) A.row(l)[j] -= of_image * image_[j] + of_normal * v[j];
      }
    }
  }

  // Multiplies the reflections together. A is overwritten.
  void accumulate(SquareView<L> A, SquareView<L> out) const {
    out.clear();
    for (Index i = 0; i < k_; ++i) out(i, i) = Element{} + 1;
    for (Index i = k_ - 2; i-- > 0;) {
      combine(out, A.row(i), i + 1, weights_[i]);
      for (Index l = i + 1; l < k_; ++l) A.add_multiple(out.row(l), -A(i, l), image_, (i + 1) / L::kElements);
    }
    for (Index i = 0; i < k_; ++i) {
      for (Index j = 0; j < i; ++j) std::swap(out(i, j), out(j, i));
    }
  }

  // image = weight v'M, in the rows and columns from `top`.
  void combine(SquareView<L> M, ConstPacks v, Index top, Element weight) const {
    for_tiles<4>(top / L::kElements, width_, [&](Index j, auto length) {
      constexpr int kColumns = length;
      Pack sums[kColumns] = {};
      for (Index l = top; l < k_; ++l) {
        JAXIPM_UNROLL
        for (int c = 0; c < kColumns; ++c) sums[c] += elements<L>(v)[l] * M.row(l)[j + c];
      }
      JAXIPM_UNROLL
      for (int c = 0; c < kColumns; ++c) image_[j + c] = weight * sums[c];
    });
  }

  Element dot(ConstPacks u, ConstPacks v, Index first) const {
    Pack total = {};
    for (Index j = first; j < width_; ++j) total += u[j] * v[j];
    return L::add_up(total);
  }

  // One QL step on the unreduced block that begins at l, and ends at each lane's own row. False if none has one.
  bool sweep(Index l, SquareView<L> vectors) const {
    Element *const d = values, *const e = beside_;
    const Element zero = {}, one = zero + 1;
    Element end = zero + T(l);
    Index last = l;
    for (; last + 1 < k_; ++last) {
      const auto coupled = (end == T(last)) & (abs(e[last]) > kEps * (0.5 * (abs(d[last]) + abs(d[last + 1])) + kEps));
      if (!any(coupled)) break;
      end = coupled ? end + 1 : end;
    }
    if (last == l) return false;
    const Element half = 0.5 * (d[l + 1] - d[l]), radius = sqrt(half * half + e[l] * e[l]);
    const Element shift = d[l] - e[l] * e[l] / (half + (half < 0 ? -radius : radius));
    Element sine = one, cosine = one, lost = zero, g = zero;
    for (Index i = last; i-- > l;) {
      const auto inside = end > T(i), starts = end == T(i + 1);
      const Element f = (starts ? one : sine) * e[i], b = (starts ? one : cosine) * e[i];
      g = starts ? d[i + 1] - shift : g;
      const Element length = sqrt(f * f + g * g), inverse = 1 / length, below = d[i + 1] - (starts ? zero : lost);
      sine = inside ? f * inverse : zero, cosine = inside ? g * inverse : one;
      const Element turn = (d[i] - below) * sine + 2 * cosine * b;
      e[i + 1] = starts ? zero : inside ? length : e[i + 1];
      lost = sine * turn, g = cosine * turn - b;
      d[i + 1] = inside ? below + lost : d[i + 1];
      for (Index j = 0; j < width_; ++j) {
        const Pack upper = vectors.row(i)[j], lower = vectors.row(i + 1)[j];
        vectors.row(i)[j] = cosine * upper - sine * lower, vectors.row(i + 1)[j] = sine * upper + cosine * lower;
      }
    }
    d[l] = end > T(l) ? d[l] - lost : d[l], e[l] = end > T(l) ? g : e[l];
    return true;
  }

  const Index k_, width_;
  Element *const beside_, *const weights_;  // The entries beside the diagonal, and the reflections' weights.
  const Packs image_;
};

}  // namespace jaxipm::JAXIPM_ISA
