// A batch to work on, as plain data, so that it can be a GPU kernel's argument too.
#pragma once

#include "portable.h"

namespace jaxipm {

using Index = std::int64_t;

enum Status { kSolved, kMaxIter, kStalled, kPrimalInfeasible, kDualInfeasible, kNonconvex, kInvalidData };

constexpr int kMostAxes = 40;  // Of the batch. Those of size one are left out, so more would not fit in memory.

constexpr Index kRecordedFigures = 4;  // Of an iterate: its gap, its primal and dual residuals, and the step's length.

// An operand or a result. A member's entries are contiguous.
struct Array {
  // Each member's entries from `first` on.
  Array from(Index first) const {
    return {static_cast<char*>(data) + first * (is_double ? 8 : 4), size, axes, complete, is_double};
  }

  void* data;
  Index size;          // Entries for each member.
  std::uint64_t axes;  // A bit for each batch axis that it has. Along the others, members share their entries.
  bool complete;       // Whether it has them all.
  bool is_double;      // Or else float32, which is widened on load and narrowed on store.
};

struct PointArrays {
  Array x, y, z, s;
};

struct Pattern;

// A curved cone, among the rows of G. `jaxipm/_native/` explains padding in `cones.py`, and variables in
// `matrix_variables.py`.
struct Cone {
  enum Kind { kSecondOrder, kPadded, kExponential, kPower, kMatrix, kMatrixVariable, kIsotropicVariable, kKinds } kind;
  constexpr bool is_symmetric() const { return kind != kExponential && kind != kPower; }
  constexpr bool is_variable() const { return kind == kMatrixVariable || kind == kIsotropicVariable; }
  constexpr bool is_matrix() const { return kind == kMatrix || is_variable(); }

  Index first, size;
  double alpha;
  Index variable = 0;  // If it is padded.
  Index order = 0;     // If it is a matrix.
};

struct ConeList {
  constexpr const Cone* begin() const { return first; }
  constexpr const Cone* end() const { return first + size; }
  constexpr bool empty() const { return size == 0; }
  const Cone* first;
  Index size;
};

// What a GPU's program is compiled for. `jaxipm/_native/gpu/programs.py` has the same fields.
struct Sizes {
  enum Task : Index { kSolve, kNewton, kJudge } task;
  Index n, p, m;       // Variables, equalities and rows of G. `h` goes on to hold -lb and ub, where they are given.
  Index lower, upper;  // One or zero, as are the flags below.
  // An elastic problem's last variables are slacks, each with a `coupling` to its row of G and a `holding` curvature.
  // Sparse data hold those. Dense data have `columns` for only the other variables, and a `penalty` for each row.
  Index slacks, columns;
  Index first_floored;  // No variable before it has a lower bound.
  Index quadratic, warm_started, smoothed, anchored;
  double rounding;  // The relative error that storing the data may have caused.
};

struct Batch : Sizes {
  // Of a member's entries.
  Index offset(const Array& array, Index member) const {
    if (array.complete) return member * array.size;
    Index offset = 0, stride = array.size;
    for (int axis = rank - 1; axis >= 0 && array.axes != 0; member /= batch[axis--]) {
      if (array.axes >> axis & 1) offset += member % batch[axis] * stride, stride *= batch[axis];
    }
    return offset;
  }

  bool shares_matrices() const { return (Q.axes | A.axes | G.axes) == 0; }

  // A row of `history` holds an iterate's figures, and then perhaps the iterate.
  Array recorded_figure(Index row, Index figure) const {
    return history.from(row * (history.size / recorded) + figure);
  }
  PointArrays recorded_point(Index row) const {
    const Array x = recorded_figure(row, kRecordedFigures), z = x.from(out.x.size + out.y.size);
    return {x, x.from(out.x.size), z, z.from(out.z.size)};
  }

  int rank;
  Index batch[kMostAxes];
  Index members;

  const Pattern* pattern;  // Null unless Q, A and G are the values of sparse matrices.
  ConeList cones;
  Array Q, c, A, b, G, h, penalty;
  PointArrays out;

  // For kSolve.
  double tol, step_fraction;
  Index max_iter;
  Index keeps_units;  // The caller has chosen the variables' units, so no others are fitted.
  Array target;
  PointArrays warm, anchor;
  Array objective, primal_residual, dual_residual, gap, status, iterations, ambiguous;
  Array history;
  Index recorded, records_points;  // How many rows it has, and whether they hold iterates.

  // For kNewton.
  Array x, z, s;
  PointArrays rhs;
  bool transposed;  // Only with curved cones.

  // For kJudge.
  PointArrays judged;
  Array verdicts[5];
};

#ifdef JAXIPM_SIZES
// Constants hide the fields of the same names, so that the compiler unrolls loops, and drops what is not in use.
#define JAXIPM_SIZE static constexpr
constexpr Sizes kSizes = {JAXIPM_SIZES};
struct Job : Batch {
  JAXIPM_SIZE Index n = kSizes.n, p = kSizes.p, m = kSizes.m, slacks = kSizes.slacks, columns = kSizes.columns,
                    quadratic = kSizes.quadratic, warm_started = kSizes.warm_started, smoothed = kSizes.smoothed,
                    anchored = kSizes.anchored, recorded = 0;
  JAXIPM_SIZE double rounding = kSizes.rounding;
  JAXIPM_SIZE ConeList cones = {};
};
#else
#define JAXIPM_SIZE const
using Job = Batch;
#endif

}  // namespace jaxipm
