// The factorisation R' D^-1 R, without pivoting, of the quasi-definite matrix [H A'; A -delta]. D is R's diagonal.
#pragma once

#include "matrices/dense/products.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class Ldl {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  Ldl(Index n, Index p)
      : R(n + p, (packs<L>(n) + packs<L>(p)) * L::kElements),
        primal{0, n, 0},
        dual{n, n + p, packs<L>(n) * L::kElements},
        weights_(packs<L>(n + p)),
        forward_(packs<L>(n + p)) {}

  // Factors the band, whose rows must have been updated by all before it. Returns where each pivot had the `sign`.
  JAXIPM_CALLED Mask eliminate(Band band, T sign) {
    Element worst = Element{} + 1;
    for (Index first = band.top; first < band.bottom; first += kDepth) {
      const Index last = min(first + kDepth, band.bottom);
      for (Index i = first; i < last; i += kTileRows) {
        const Band rows = part(band, i, min(i + kTileRows, last));
        if (i > first) add_gram(R, rows, R, first, i, weights());
        with_constant<kTileRows>(rows.bottom - i, [&](auto size) { eliminate_block<size>(rows, sign, worst); });
      }
      if (last < band.bottom) add_gram(R, part(band, last, band.bottom), R, first, last, weights());
    }
    return worst - Pack{} > 0;
  }

  // Turns the dual rows into the Schur complement of the primal ones.
  void update_dual() { add_gram(R, dual, R, 0, primal.bottom, weights()); }

  // Overwrites `rhs`.
  JAXIPM_CALLED void solve(Packs rhs, Packs out) {
    for (const Band& band : {primal, dual}) {
      for (Index i = band.top; i < band.bottom; i += kTileRows) {
        const Band rows = part(band, i, min(i + kTileRows, band.bottom));
        with_constant<kTileRows>(rows.bottom - i, [&](auto size) { forward_block<size>(rows, rhs); });
      }
    }
    for (Index j = 0; j < R.width; ++j) out[j] = Pack{};
    for (const Band& band : {dual, primal}) {
      for (Index blocks = (band.bottom - band.top + kTileRows - 1) / kTileRows; blocks-- > 0;) {
        const Index i = band.top + blocks * kTileRows;
        const Band rows = part(band, i, min(i + kTileRows, band.bottom));
        with_constant<kTileRows>(rows.bottom - i, [&](auto size) { backward_block<size>(rows, out); });
      }
    }
  }

  Matrix<L> R;  // The caller writes the matrix's upper triangle here.
  const Band primal, dual;

 private:
  static Band part(Band band, Index top, Index bottom) { return {top, bottom, band.column + top - band.top}; }
  Element* weights() const { return elements<L>(weights_); }

  template <int Size>
  JAXIPM_INLINE void eliminate_block(Band rows, T sign, Element& worst) {
    const Meeting meeting;
    Element block[Size][Size], multipliers[Size][Size] = {};
    JAXIPM_UNROLL
    for (int r = 0; r < Size; ++r) {
      JAXIPM_UNROLL
      for (int c = r; c < Size; ++c) {
        block[r][c] = R.at(rows.top + r, rows.column + c);
        JAXIPM_UNROLL
        for (int k = 0; k < r; ++k) block[r][c] += multipliers[k][r] * block[k][c];
      }
      worst = sign * block[r][r] > 0 ? worst : Element{};
      const Element weight = weights()[rows.top + r] = -1 / block[r][r];
      JAXIPM_UNROLL
      for (int c = r + 1; c < Size; ++c) multipliers[r][c] = weight * block[r][c];
    }
    const Meeting after_reading;
    const Packs top = R.row(rows.top);
    const Index width = R.width;
    for (Index j = (rows.column + 1) / L::kElements; j < width; ++j) {
      Pack column[Size];
      JAXIPM_UNROLL
      for (int r = 0; r < Size; ++r) {
        column[r] = top[r * width + j];
        JAXIPM_UNROLL
        for (int k = 0; k < r; ++k) column[r] += multipliers[k][r] * column[k];
        if (r > 0) top[r * width + j] = column[r];
      }
    }
  }

  // A pack may straddle the diagonal. What lies left of it meets only entries that are spent, or still zero.
  template <int Size>
  JAXIPM_INLINE void forward_block(Band rows, Packs rhs) {
    const Meeting meeting;
    Element negated[Size];
    JAXIPM_UNROLL
    for (int r = 0; r < Size; ++r) {
      Element value = elements<L>(rhs)[rows.column + r];
      JAXIPM_UNROLL
      for (int k = 0; k < r; ++k) value += negated[k] * R.at(rows.top + k, rows.column + r);
      elements<L>(forward_)[rows.top + r] = negated[r] = value * weights()[rows.top + r];
    }
    const Meeting after_reading;
    const ConstPacks top = R.row(rows.top);
    const Index width = R.width;
    for (Index j = (rows.column + Size) / L::kElements; j < width; ++j) {
      Pack value = rhs[j];
      JAXIPM_UNROLL
      for (int r = 0; r < Size; ++r) value += negated[r] * top[r * width + j];
      rhs[j] = value;
    }
  }

  template <int Size>
  JAXIPM_INLINE void backward_block(Band rows, Packs out) {
    const Meeting meeting;
    Element values[Size];
    dot_rows<Size>(R, rows.top, (rows.column + Size) / L::kElements, R.width, out, values);
    JAXIPM_UNROLL
    for (int r = Size - 1; r >= 0; --r) {
      JAXIPM_UNROLL
      for (int c = Size - 1; c > r; --c) values[r] += R.at(rows.top + r, rows.column + c) * values[c];
      values[r] = values[r] * weights()[rows.top + r] - elements<L>(forward_)[rows.top + r];
      elements<L>(out)[rows.column + r] = values[r];
    }
  }

  Vector<L> weights_;  // -1 / D
  Vector<L> forward_;
};

}  // namespace jaxipm::JAXIPM_ISA
