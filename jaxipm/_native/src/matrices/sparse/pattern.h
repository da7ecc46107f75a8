// What follows from a sparsity pattern and an elimination order, whatever the values: the same for every lane.
//
// The Newton matrix is [Q A' G'; A 0 0; G 0 0] plus a diagonal. Its unknowns are numbered x, then y, then z. Those that
// are eliminated last fill in completely, and form a dense tail; the columns before it are sparse.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "job.h"

namespace jaxipm {

using Indices = std::vector<std::int32_t>;

// Compressed rows or columns: number i holds index[start[i], start[i + 1]).
struct Compressed {
  Indices start, index;
};

struct Pattern {
  Index n, p, m;
  Index given[3];  // The numbers of entries of Q, A and G as the caller lists them, repeats included.

  // The rows of Q, in full and with its diagonal, then those of A and G. Each entry is a slot for a value. A
  // cone's rows all have the same columns, in one order. Of a padded cone only the first two do, and the rest begin
  // with its variable. A matrix variable's rows have one column each, and any other row that meets one of those has
  // them all, side by side and in that order.
  Compressed matrix;
  Indices slot, mirror;  // Of each given entry, and for Q's of its transpose.
  Indices diagonal;      // Q's slots.
  Compressed meetings;   // For each cone that is a matrix variable, the first of those slots in each such row.

  Indices order;  // The unknown that is eliminated at each step. In the tail, x comes first.
  Index sparse, tail_primal, tail_dual;

  Compressed lower;  // By step, the Newton matrix's columns below the diagonal, each in ascending order,
  Indices source;    // and the slot of each entry.

  Compressed factor;          // The sparse columns of L, each in ascending order,
  Indices in_tail;            // and where each reaches the tail.
  std::vector<char> is_leaf;  // Whether no earlier column changes it.
  Compressed users;           // For each sparse step, the earlier columns that have an entry in its row,
  Indices position;           // and where they have it. Those in a bundle are left out.

  // The sparse steps go in blocks. A bundle is some earlier columns that have the same rows from a block's first on,
  // as a supernode's do, so that they update the block by one dense product.
  static constexpr Index kBlock = 4, kLargestBundle = 32;
  Compressed bundles;       // The columns of each,
  Indices bundle_position;  // and where those rows begin in them.
  Indices first_bundle;     // Of each block.

  double work;  // Multiplications in one factorisation, with the tail's discounted for its speed.

  Index factor_entries() const { return factor.index.size() + (tail_primal + tail_dual) * (tail_primal + tail_dual); }
};

// Writes a good order into `description`, over any valid one. It throws as `analyse` does.
void choose_order(std::int32_t* description, Index length, Index n, Index p, Index m, const std::vector<Cone>& cones,
                  Index most);

// `description` holds the three counts, the rows and then the columns of each of Q, A and G, and the order. It is
// checked, and analysed only if it has not been lately. Throws invalid_argument, or length_error if the factor would
// have more than `most` entries.
std::shared_ptr<const Pattern> analyse(const std::int32_t* description, Index length, Index n, Index p, Index m,
                                       const std::vector<Cone>& cones, Index most);

}  // namespace jaxipm
