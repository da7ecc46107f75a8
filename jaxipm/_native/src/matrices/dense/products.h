// Products of dense matrices, in tiles that fit the registers.
#pragma once

#include "storage.h"

namespace jaxipm::JAXIPM_ISA {

constexpr int kTileRows = 4;
constexpr Index kDepth = 96;  // Rows of a source matrix that are worked through at once, to stay in the cache.

template <int Size, class Body>
JAXIPM_INLINE void with_constant(Index size, Body&& body) {
  if (Size == 1 || size == Size) return body(std::integral_constant<int, Size>{});
  if constexpr (Size > 1) with_constant<Size - 1>(size, body);
}

// Covers [begin, end) with calls of `body(start, size)`, where the size is a compile-time constant.
template <int Most, class Body>
JAXIPM_INLINE void for_tiles(Index begin, Index end, Body&& body) {
  while (begin < end) {
    // The last two tiles share evenly: a thin one would wait on its own sums.
    const Index left = end - begin, size = left <= Most ? left : left < 2 * Most ? (left + 1) / 2 : Most;
    with_constant<Most>(size, [&](auto constant) __attribute__((always_inline)) { body(begin, constant); });
    begin += size;
  }
}

// An entry of a matrix, or its magnitude.
template <bool Magnitudes, class P>
JAXIPM_INLINE P entry(P value) {
  return Magnitudes ? abs(value) : value;
}

// out[begin, end) += M'v, with M's rows from `first`, and before `rows`
template <bool Magnitudes = false, class L>
JAXIPM_CALLED void add_transposed(const Matrix<L>& M, Index begin, Index end, typename L::ConstPacks v,
                                  typename L::Packs out, Index rows = INT64_MAX, Index first = 0) {
  JAXIPM_LAYOUT_TYPES(L);
  const Meeting meeting;
  rows = min(rows, M.rows);
  for (Index top = first; top < rows; top += kDepth * 2) {
    const Index bottom = min(rows, top + kDepth * 2);
    for_tiles<kLongTile>(begin, end, [&](Index j, auto size) {
      constexpr int width = size;
      Pack sums[width];
      JAXIPM_UNROLL
      for (int c = 0; c < width; ++c) sums[c] = out[j + c];
      for (Index i = top; i < bottom; ++i) {
        ConstPacks row = M.row(i) + j;
        const Element weight = elements<L>(v)[i];
        JAXIPM_UNROLL
        for (int c = 0; c < width; ++c) sums[c] += weight * entry<Magnitudes>(row[c]);
      }
      JAXIPM_UNROLL
      for (int c = 0; c < width; ++c) out[j + c] = sums[c];
    });
  }
}

// out[r] = M[top + r][begin, end) . v[begin, end)
template <int Rows, bool Magnitudes = false, class L>
JAXIPM_INLINE void dot_rows(const Matrix<L>& M, Index top, Index begin, Index end, typename L::ConstPacks v,
                            typename L::Element* out) {
  typename L::Pack sums[Rows] = {};
  typename L::ConstPacks row = M.row(top);
  for (Index j = begin; j < end; ++j) {
    JAXIPM_UNROLL
    for (int r = 0; r < Rows; ++r) sums[r] += entry<Magnitudes>(row[r * M.width + j]) * v[j];
  }
  JAXIPM_UNROLL
  for (int r = 0; r < Rows; ++r) out[r] = L::add_up(sums[r]);
}

// Where a row is one pack, a warp gives each lane a row to reduce, which needs no shuffle. Each starts at another
// column, so that they read different banks of shared memory.
template <class L, class Reduce>
JAXIPM_INLINE void reduce_short_rows(const Matrix<L>& M, typename L::ConstPacks v, typename L::Packs out,
                                     Reduce reduce) {
  const int columns = M.columns;
  L::for_each(0, M.rows, [&](int i) {
    const typename L::Element* const row = &M.at(i, 0);
    typename L::Element total = {};
    for (int k = 0, j = i % columns; k < columns; ++k, j = j + 1 < columns ? j + 1 : 0)
      total = reduce(total, row[j], elements<L>(v)[j]);
    elements<L>(out)[i] = total;
  });
}

// out = Mv
template <bool Magnitudes = false, class L>
JAXIPM_CALLED void multiply(const Matrix<L>& M, typename L::ConstPacks v, typename L::Packs out) {
  if (M.rows > 0) out[packs<L>(M.rows) - 1] = typename L::Pack{};
  if constexpr (L::kWarp) {
    const auto add = [](auto total, auto value, auto factor) { return total + entry<Magnitudes>(value) * factor; };
    if (M.width == 1) return reduce_short_rows(M, v, out, add);
  }
  const Meeting meeting;
  for_tiles<kDots>(0, M.rows,
                   [&](Index i, auto rows) { dot_rows<rows, Magnitudes>(M, i, 0, M.width, v, elements<L>(out) + i); });
}

// out[i] = max |M[i][j]| v[j]
template <class L>
JAXIPM_CALLED void largest_products(const Matrix<L>& M, typename L::ConstPacks v, typename L::Packs out) {
  if (M.rows > 0) out[packs<L>(M.rows) - 1] = typename L::Pack{};
  const auto raise = [](auto most, auto value, auto factor) { return max(most, abs(value) * factor); };
  if constexpr (L::kWarp) {
    if (M.width == 1) return reduce_short_rows(M, v, out, raise);
  }
  const Meeting meeting;
  for (Index i = 0; i < M.rows; ++i) {
    typename L::Pack most = {};
    for (Index j = 0; j < M.width; ++j) most = raise(most, M.row(i)[j], v[j]);
    elements<L>(out)[i] = L::element(L::greatest(most));
  }
}

// out[r][c] += sum over k of panel[k][r] * source[k][c]. With `Triangle`, only for c >= r.
template <class L, int Rows, int Columns, bool Triangle>
void add_tile(typename L::Packs out, Index out_width, const typename L::Element* panel, typename L::ConstPacks source,
              Index source_width, Index depth) {
  JAXIPM_LAYOUT_TYPES(L);
  Pack sums[Rows][Columns];
  JAXIPM_UNROLL
  for (int r = 0; r < Rows; ++r) {
    JAXIPM_UNROLL
    for (int c = Triangle ? r : 0; c < Columns; ++c) sums[r][c] = out[r * out_width + c];
  }
  for (Index k = 0; k < depth; ++k, panel += Rows, source += source_width) {
    JAXIPM_UNROLL
    for (int r = 0; r < Rows; ++r) {
      JAXIPM_UNROLL
      for (int c = Triangle ? r : 0; c < Columns; ++c) sums[r][c] += panel[r] * source[c];
    }
  }
  JAXIPM_UNROLL
  for (int r = 0; r < Rows; ++r) {
    JAXIPM_UNROLL
    for (int c = Triangle ? r : 0; c < Columns; ++c) out[r * out_width + c] = sums[r][c];
  }
}

// A range of rows of a symmetric matrix whose upper triangle is stored. Row `top` meets the diagonal at `column`.
struct Band {
  Index top, bottom, column;
};

#ifdef JAXIPM_WARP
// As below. A lane has no room for a panel, and needs none, since the warp reads each weight at once.
template <class L>
JAXIPM_CALLED void add_gram(const Matrix<L>& out, Band band, const Matrix<L>& source, Index first, Index last,
                            const typename L::Element* weights) {
  JAXIPM_LAYOUT_TYPES(L);
  const Meeting meeting;
  const int width = source.width;
  for (int i = band.top; i < band.bottom; i += kTileRows) {
    const int column = band.column + i - band.top, rows = min<int>(kTileRows, band.bottom - i);
    for (int j = column / L::kElements; j < width; ++j) {
      Pack sums[kTileRows] = {};
      ConstPacks row = source.row(first);
      for (int k = first; k < last; ++k, row = row + width) {
        if (weights[k] == 0) continue;  // At a solution most rows have no weight.
        const Pack weighted = weights[k] * row[j];
        JAXIPM_UNROLL
        for (int r = 0; r < kTileRows; ++r) sums[r] += elements<L>(row)[column + min(r, rows - 1)] * weighted;
      }
      JAXIPM_UNROLL
      for (int r = 0; r < kTileRows; ++r) {
        if (r < rows) out.row(i + r)[j] += sums[r];
      }
    }
  }
}
#else
// Adds `source[first, last)' diag(weights) source[first, last)` to the band, from the diagonal to the source's width.
template <class L>
void add_gram(const Matrix<L>& out, Band band, const Matrix<L>& source, Index first, Index last,
              const typename L::Element* weights) {
  JAXIPM_LAYOUT_TYPES(L);
  Element panel[kDepth * kTileRows];
  for (; first < last; first += kDepth) {
    const Index depth = min(kDepth, last - first);
    for (Index i = band.top; i < band.bottom; i += kTileRows) {
      with_constant<kTileRows>(min<Index>(kTileRows, band.bottom - i), [&](auto rows) {
        constexpr int kRows = rows;
        const Index column = band.column + i - band.top, diagonal = column / L::kElements;
        for (Index k = 0; k < depth; ++k) {
          const Element weight = weights[first + k], *entries = &source.at(first + k, column);
          Element scaled[kRows];
          JAXIPM_UNROLL
          for (int r = 0; r < kRows; ++r) scaled[r] = weight * entries[r];
          JAXIPM_UNROLL
          for (int r = 0; r < kRows; ++r) panel[k * kRows + r] = scaled[r];
        }
        for_tiles<kTileColumns>(diagonal, source.width, [&](Index j, auto columns) {
          const auto tile =
              j == diagonal ? add_tile<L, kRows, columns, L::kElements == 1> : add_tile<L, kRows, columns, false>;
          tile(out.row(i) + j, out.width, panel, source.row(first) + j, source.width, depth);
        });
      });
    }
  }
}
#endif

}  // namespace jaxipm::JAXIPM_ISA
