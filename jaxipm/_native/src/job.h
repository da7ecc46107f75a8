// What the FFI handlers hand to the code compiled for each instruction set.
#pragma once

#include <cstdint>
#include <vector>

namespace jaxipm {

using Index = std::int64_t;

enum Status { kSolved, kMaxIter, kStalled, kPrimalInfeasible, kDualInfeasible, kNonconvex, kInvalidData };

// An operand or a result. A member's entries are contiguous.
struct Array {
  void* data = nullptr;
  bool is_double = true;  // Or else float32, which is widened on load and narrowed on store.
  Index size = 0;         // Entries for each member.
  bool complete = true;   // Whether it has every batch axis in full. If not, members share entries.
  const Index* batch = nullptr;
};

struct PointArrays {
  Array x, y, z, s;
};

struct Pattern;

// A curved cone, among the rows of G. `jaxipm/_native/cones.py` explains padding.
struct Cone {
  enum Kind { kSecondOrder, kPadded, kExponential, kPower } kind;
  Index first, size;
  double alpha;
  Index variable = 0;  // If it is padded.
};

struct Job {
  enum Kind { kSolve, kNewton, kJudge } kind;
  int rank;
  const Index* batch;
  Index members;

  Index n, p, m;  // Variables, equalities and rows of G. `h` goes on to hold -lb and ub, where they are given.
  bool lower, upper;
  double rounding;         // The relative error that storing the data may have caused.
  const Pattern* pattern;  // Null unless Q, A and G are the values of sparse matrices.
  std::vector<Cone> cones;
  Array Q, c, A, b, G, h;
  // An elastic problem's last variables are slacks, each with a `coupling` to its row of G and a `holding` curvature.
  // Sparse matrices hold those, and dense ones have `columns` for only the other variables.
  Index slacks, columns;
  Index first_floored;  // No variable before it has a lower bound.
  Array coupling, holding;
  PointArrays out;

  // For kSolve. Arrays of size zero are not in use.
  double tol, step_fraction;
  Index max_iter;
  Array target;
  PointArrays warm, anchor;
  Array objective, primal_residual, dual_residual, gap, status, iterations, ambiguous;

  // For kNewton.
  Array x, z, s;
  PointArrays rhs;
  bool transposed;  // Only with curved cones.

  // For kJudge.
  PointArrays judged;
  Array verdicts[5];
};

struct Members {
  Index begin, end;
};

// Hands out a job's members, in whole groups, to the threads that work on it.
class Queue {
 public:
  virtual Members next() = 0;  // Empty if none are left.

 protected:
  ~Queue() = default;
};

struct Kernel {
  int bits;
  Index (*group_size)(const Job&);
  void (*run)(const Job&, Members first, Queue&);  // Works until the queue is empty. May throw bad_alloc.
};

namespace baseline {
extern const Kernel kKernel;
}
namespace avx2 {
extern const Kernel kKernel;
}
namespace avx512 {
extern const Kernel kKernel;
}

}  // namespace jaxipm
