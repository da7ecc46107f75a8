// Reads a job from a handler's arguments, and checks every shape and index that the kernel will trust.
#pragma once

#include <algorithm>
#include <limits>
#include <memory>
#include <stdexcept>
#include <string>
#include <vector>

#include "job.h"
#include "matrices/sparse/pattern.h"

namespace jaxipm {

// An operand or a result, as it is handed over. `jaxipm/_native/direct.py` has the same fields, as it has of the next.
struct Buffer {
  enum Type : Index { kFloat32, kFloat64, kInt32, kOther } type;
  void* data;
  Index rank;
  const Index* dimensions;
};

struct Attributes {
  Index lower, upper, floored, slacks, max_iter, keeps_units, transposed;
  double rounding, tol, step_fraction;
  const std::int32_t* pattern;  // A single number says that there is none.
  Index pattern_length;
  const double* cones;
  Index cones_length;
};

struct Arguments {
  Sizes::Task task;
  std::vector<Buffer> operands, results;
  Attributes attributes;
};

constexpr Index kMaxEntries = Index{1} << 29;  // In one dimension, so that no matrix's size overflows.

// A job, with what its pointers point into.
struct OwnedJob {
  Job job = {};
  std::vector<Cone> cones;
  std::shared_ptr<const Pattern> pattern;
};

inline bool is_well_formed(const Cone& cone, bool sparse) {
  switch (cone.kind) {
    case Cone::kSecondOrder:
      return true;
    case Cone::kPadded:
      return sparse && cone.size > 2 && cone.variable > 0;
    case Cone::kExponential:
    case Cone::kPower:
      return cone.size == 3;
    case Cone::kMatrix:
    case Cone::kMatrixVariable:
    case Cone::kIsotropicVariable:
      return cone.order * (cone.order + 1) / 2 == cone.size && (sparse || !cone.is_variable());
    default:
      return false;
  }
}

// From four numbers each: the kind, the first row, the size and the exponent.
inline std::vector<Cone> read_cones(const double* table, Index length, Index n, Index m, bool sparse) {
  std::vector<Cone> cones;
  Index end = 0;
  for (Index k = 0; k < length; k += 4) {
    const auto within = [&](Index at, double low, double high) {
      return low <= table[k + at] && table[k + at] <= high;
    };
    bool right =
        k + 4 <= length && within(0, 0, Cone::kKinds - 1) && within(1, end, m) && within(2, 2, m - table[k + 1]);
    if (right) {
      Cone& cone =
          cones.emplace_back(Cone{Cone::Kind(int(table[k])), Index(table[k + 1]), Index(table[k + 2]), table[k + 3]});
      if (cone.kind == Cone::kPadded) cone.variable = --n;
      if (cone.is_matrix()) cone.order = std::sqrt(2.0 * cone.size);
      right = is_well_formed(cone, sparse), end = cone.first + cone.size;
    }
    if (!right) throw std::invalid_argument("jaxipm: the kernel got a bad list of cones");
  }
  return cones;
}

// Takes the operands and the results in order, and throws unless each has the type and shape it should.
class Reader {
 public:
  Reader(OwnedJob& owner, const Arguments& given) : owner_(owner), job_(owner.job), given_(given) {}

  void read() {
    job_.task = given_.task;
    job_.task == Job::kSolve ? read_solve() : job_.task == Job::kNewton ? read_newton() : read_judge();
  }

 private:
  void read_solve() {
    const bool has_history = given_.results.size() == 16;
    read_problem(12, 15 + has_history);
    const Attributes& given = given_.attributes;
    job_.tol = given.tol, job_.step_fraction = given.step_fraction, job_.keeps_units = given.keeps_units;
    job_.max_iter = std::clamp<Index>(given.max_iter, 0, std::numeric_limits<std::int32_t>::max() - 1);
    job_.target = operand("the smoothing", {job_.smoothed = !next_operand_is_empty()});
    job_.warm = point_operand("the warm start", job_.warm_started = !next_operand_is_empty());
    job_.out = point_result("the solution");
    job_.anchor = point_result("the smoothed solution", job_.anchored = job_.smoothed && !next_result_is_empty());
    for (Array* figure : {&job_.objective, &job_.primal_residual, &job_.dual_residual, &job_.gap})
      *figure = result("a figure", {});
    for (Array* count : {&job_.status, &job_.iterations, &job_.ambiguous}) *count = result("a count", {}, true);
    if (has_history) {
      job_.recorded = job_.max_iter, job_.records_points = length(given_.results[next_result_]) > kRecordedFigures;
      const Index point = job_.n + job_.p + 2 * rows_;
      job_.history = result("the history", {job_.recorded, kRecordedFigures + job_.records_points * point});
    }
  }

  void read_newton() {
    read_problem(14, 4);
    job_.transposed = given_.attributes.transposed;
    job_.x = operand("x", {job_.n});
    job_.z = rows_operand("z");
    job_.s = rows_operand("s");
    job_.rhs = point_operand("the right side");
    job_.out = point_result("the step");
  }

  void read_judge() {
    read_problem(11, std::size(job_.verdicts));
    job_.judged = point_operand("the point");
    for (Array& verdict : job_.verdicts) verdict = result("a verdict", {1});
  }

  void read_batch() {
    const Buffer& x = given_.results[0];
    require(x.rank > 0, "the result x");
    job_.members = 1;
    for (Index axis = 0; axis < x.rank - 1; ++axis) job_.members *= x.dimensions[axis];
    for (Index axis = 0; axis < x.rank - 1; ++axis) {
      if (!is_kept(axis)) continue;
      require(job_.rank < kMostAxes, "the batch");
      job_.batch[job_.rank++] = x.dimensions[axis];
    }
  }

  bool is_kept(Index axis) const { return job_.members > 0 && given_.results[0].dimensions[axis] > 1; }

  void read_problem(size_t operand_count, size_t result_count) {
    require(given_.operands.size() == operand_count && given_.results.size() == result_count, "the number of arrays");
    read_batch();
    const Attributes& given = given_.attributes;
    const bool lower = given.lower, upper = given.upper, floored = given.floored, sparse = given.pattern_length > 1;
    const Index slacks = given.slacks;
    const Index columns = job_.columns = length(given_.operands[1]), added = sparse ? 0 : slacks;
    const Index p = job_.p = length(given_.operands[3]), sides = length(given_.operands[5]);
    require(columns > 0 && std::max({columns, p, sides}) < kMaxEntries, "the problem's size");
    job_.lower = lower, job_.upper = upper, job_.rounding = given.rounding;
    job_.m = sides - ((added ? floored : lower) + upper) * columns;
    require(job_.m >= 0, "h");
    require(slacks == 0 || (slacks == job_.m && lower && (added || slacks < columns)), "the slacks");
    const Index n = job_.n = columns + added;
    rows_ = job_.m + (lower + upper) * n;
    job_.slacks = slacks, job_.first_floored = slacks > 0 && !floored ? n - slacks : 0;
    require(given.cones_length == 0 || slacks == 0, "the slacks");
    owner_.cones = read_cones(given.cones, given.cones_length, n, job_.m, sparse);
    job_.cones = {owner_.cones.data(), Index(owner_.cones.size())};
    if (sparse) {
      owner_.pattern = analyse(given.pattern, given.pattern_length, n, p, job_.m, owner_.cones, kMaxEntries);
      job_.pattern = owner_.pattern.get();
    }
    const auto matrix = [&](const char* name, int block, Index rows, Index width) {
      return job_.pattern ? operand(name, {job_.pattern->given[block]}) : operand(name, {rows, width});
    };
    const Index order = length(given_.operands[0]) == 0 && slacks == 0 ? 0 : columns;
    job_.Q = matrix("Q", 0, order, order);
    job_.quadratic = job_.Q.size > 0;
    job_.c = operand("c", {columns});
    job_.A = matrix("A", 1, p, columns);
    job_.b = operand("b", {p});
    job_.G = matrix("G", 2, job_.m, columns);
    job_.h = operand("h", {sides});
    job_.penalty = operand("the slacks", {added});
  }

  Array operand(const char* name, std::initializer_list<Index> shape) {
    return check(name, given_.operands[next_operand_++], shape, false);
  }
  Array rows_operand(const char* name) { return operand(name, {rows_}); }
  bool next_operand_is_empty() const { return length(given_.operands[next_operand_]) == 0; }
  bool next_result_is_empty() const { return length(given_.results[next_result_]) == 0; }

  Array result(const char* name, std::initializer_list<Index> shape, bool integer = false) {
    const Array array = check(name, given_.results[next_result_++], shape, integer);
    require(array.complete, name);
    return array;
  }

  PointArrays point_operand(const char* name, bool used = true) {
    return {operand(name, {used * job_.n}), operand(name, {used * job_.p}), operand(name, {used * rows_}),
            operand(name, {used * rows_})};
  }

  PointArrays point_result(const char* name, bool used = true) {
    return {result(name, {used * job_.n}), result(name, {used * job_.p}), result(name, {used * rows_}),
            result(name, {used * rows_})};
  }

  static void require(bool condition, const char* name) {
    if (!condition)
      throw std::invalid_argument(std::string("jaxipm: the kernel got a wrong shape or type for ") + name);
  }

  static Index length(const Buffer& buffer) {
    require(buffer.rank > 0, "a vector");
    return buffer.dimensions[buffer.rank - 1];
  }

  Array check(const char* name, const Buffer& buffer, std::initializer_list<Index> shape, bool integer) const {
    const Index rank = given_.results[0].rank - 1, *const batch = given_.results[0].dimensions;
    require(integer ? buffer.type == Buffer::kInt32 : buffer.type <= Buffer::kFloat64, name);
    require(buffer.rank == rank + Index(shape.size()), name);
    require(std::equal(shape.begin(), shape.end(), buffer.dimensions + rank), name);
    Array array = {buffer.data, 1, 0, true, buffer.type == Buffer::kFloat64};
    for (const Index size : shape) array.size *= size;
    for (Index axis = 0, kept = 0; axis < rank; ++axis) {
      const bool whole = buffer.dimensions[axis] == batch[axis];
      require(whole || buffer.dimensions[axis] == 1, name);
      array.complete &= whole;
      if (is_kept(axis)) array.axes |= std::uint64_t{whole} << kept++;
    }
    return array;
  }

  OwnedJob& owner_;
  Job& job_;
  const Arguments& given_;
  size_t next_operand_ = 0, next_result_ = 0;
  Index rows_ = 0;
};

}  // namespace jaxipm
