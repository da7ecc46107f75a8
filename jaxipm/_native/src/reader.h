// Reads a job from a handler's arguments, and checks every shape and index that the kernel will trust.
#pragma once

#include <algorithm>
#include <memory>
#include <stdexcept>
#include <string>
#include <vector>

#include "job.h"
#include "matrices/sparse/pattern.h"
#include "xla/ffi/api/ffi.h"

namespace jaxipm {

namespace ffi = xla::ffi;
using Description = ffi::Span<const std::int32_t>;  // Of a pattern. A single number says that there is none.

constexpr Index kMaxEntries = Index{1} << 29;  // In one dimension, so that no matrix's size overflows.

// A job, with what its pointers point into.
struct OwnedJob {
  Job job = {};
  std::vector<Index> shapes;
  std::shared_ptr<const Pattern> pattern;
};

// From four numbers each: the kind, the first row, the size and the exponent.
inline std::vector<Cone> read_cones(const double* table, Index length, Index n, Index m, bool sparse) {
  std::vector<Cone> cones;
  Index end = 0;
  for (Index k = 0; k < length; k += 4) {
    const auto within = [&](Index at, double low, double high) {
      return low <= table[k + at] && table[k + at] <= high;
    };
    bool right = k + 4 <= length && within(0, 0, Cone::kPower) && within(1, end, m) && within(2, 2, m - table[k + 1]);
    if (right) {
      const Cone cone =
          cones.emplace_back(Cone{Cone::Kind(int(table[k])), Index(table[k + 1]), Index(table[k + 2]), table[k + 3]});
      right =
          cone.kind >= Cone::kExponential ? cone.size == 3 : cone.kind != Cone::kPadded || (sparse && cone.size > 2);
      end = cone.first + cone.size;
      if (cone.kind == Cone::kPadded) right &= (cones.back().variable = --n) > 0;
    }
    if (!right) throw std::invalid_argument("jaxipm: the kernel got a bad list of cones");
  }
  return cones;
}

class Attributes {
 public:
  explicit Attributes(ffi::Dictionary attributes) : attributes_(attributes) {}

  template <class T>
  T get(const char* name) const {
    auto value = attributes_.get<T>(name);
    if (!value.has_value()) throw std::invalid_argument(std::string("jaxipm: the kernel got no ") + name);
    return *value;
  }

 private:
  ffi::Dictionary attributes_;
};

// Takes the operands and the results in order, and throws unless each has the type and shape it should.
class Reader {
 public:
  Reader(OwnedJob& owner, ffi::RemainingArgs operands, ffi::RemainingRets results, size_t operand_count,
         size_t result_count)
      : owner_(owner), job_(owner.job), operands_(operands), results_(results) {
    require(operands.size() == operand_count && results.size() == result_count, "the number of arrays");
    const ffi::AnyBuffer x = result_buffer(0);
    require(x.dimensions().size() > 0, "the result x");
    job_.rank = x.dimensions().size() - 1;
    owner.shapes.reserve((1 + operand_count + result_count) * job_.rank);
    job_.batch = keep_batch_shape(x);
    job_.members = 1;
    for (int axis = 0; axis < job_.rank; ++axis) job_.members *= job_.batch[axis];
  }

  void read_problem(Attributes given) {
    const bool lower = given.get<bool>("lower"), upper = given.get<bool>("upper"), floored = given.get<bool>("floored");
    const Index slacks = given.get<Index>("slacks");
    const Description description = given.get<Description>("pattern");
    const auto cones = given.get<ffi::Span<const double>>("cones");
    const Index n = job_.n = length(operand_buffer(1)), p = job_.p = length(operand_buffer(3));
    job_.lower = lower, job_.upper = upper, job_.rounding = given.get<double>("rounding");
    rows_ = length(operand_buffer(5));
    require(n > 0 && n < kMaxEntries && p < kMaxEntries && rows_ < kMaxEntries, "the problem's size");
    job_.m = rows_ - (lower + upper) * n;
    require(job_.m >= 0, "h");
    require(slacks == 0 || (slacks == job_.m && lower && slacks < n), "the slacks");
    job_.slacks = slacks, job_.first_floored = slacks > 0 && !floored ? n - slacks : 0;
    const Index columns = job_.columns = description.size() > 1 ? n : n - slacks;
    require(cones.size() == 0 || slacks == 0, "the slacks");
    job_.cones = read_cones(cones.begin(), cones.size(), n, job_.m, description.size() > 1);
    if (description.size() > 1) {
      owner_.pattern = analyse(description.begin(), description.size(), n, p, job_.m, job_.cones, kMaxEntries);
      job_.pattern = owner_.pattern.get();
    }
    const auto matrix = [&](const char* name, int block, Index rows, Index width) {
      return job_.pattern ? operand(name, {job_.pattern->given[block]}) : operand(name, {rows, width});
    };
    const Index order = length(operand_buffer(0)) == 0 && slacks == 0 ? 0 : columns;
    job_.Q = matrix("Q", 0, order, order);
    job_.c = operand("c", {n});
    job_.A = matrix("A", 1, p, columns);
    job_.b = operand("b", {p});
    job_.G = matrix("G", 2, job_.m, columns);
    job_.h = rows_operand("h");
    job_.coupling = operand("the slacks", {n - columns});
    job_.holding = operand("the slacks", {n - columns});
  }

  Array operand(const char* name, std::initializer_list<Index> shape) {
    return check(name, operand_buffer(next_operand_++), shape, false);
  }
  Array rows_operand(const char* name) { return operand(name, {rows_}); }
  bool next_operand_is_empty() const { return length(operand_buffer(next_operand_)) == 0; }
  bool next_result_is_empty() const { return length(result_buffer(next_result_)) == 0; }

  Array result(const char* name, std::initializer_list<Index> shape, bool integer = false) {
    const Array array = check(name, result_buffer(next_result_++), shape, integer);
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

 private:
  static void require(bool condition, const char* name) {
    if (!condition)
      throw std::invalid_argument(std::string("jaxipm: the kernel got a wrong shape or type for ") + name);
  }

  static Index length(const ffi::AnyBuffer& buffer) {
    require(buffer.dimensions().size() > 0, "a vector");
    return buffer.dimensions().back();
  }

  ffi::AnyBuffer operand_buffer(size_t index) const {
    auto buffer = operands_.get<ffi::AnyBuffer>(index);
    require(buffer.has_value(), "an operand");
    return *buffer;
  }

  ffi::AnyBuffer result_buffer(size_t index) const {
    auto buffer = results_.get<ffi::AnyBuffer>(index);
    require(buffer.has_value(), "a result");
    return **buffer;
  }

  const Index* keep_batch_shape(const ffi::AnyBuffer& buffer) {
    const Index* kept = owner_.shapes.data() + owner_.shapes.size();
    for (int axis = 0; axis < job_.rank; ++axis) owner_.shapes.push_back(buffer.dimensions()[axis]);
    return kept;
  }

  Array check(const char* name, const ffi::AnyBuffer& buffer, std::initializer_list<Index> shape, bool integer) {
    const auto dimensions = buffer.dimensions();
    const ffi::DataType type = buffer.element_type();
    require(integer ? type == ffi::S32 : type == ffi::F32 || type == ffi::F64, name);
    require(dimensions.size() == job_.rank + shape.size(), name);
    require(std::equal(shape.begin(), shape.end(), dimensions.begin() + job_.rank), name);
    Array array = {buffer.untyped_data(), type == ffi::F64, 1, true, keep_batch_shape(buffer)};
    for (const Index size : shape) array.size *= size;
    for (int axis = 0; axis < job_.rank; ++axis) {
      require(dimensions[axis] == job_.batch[axis] || dimensions[axis] == 1, name);
      array.complete &= dimensions[axis] == job_.batch[axis];
    }
    return array;
  }

  OwnedJob& owner_;
  Job& job_;
  ffi::RemainingArgs operands_;
  ffi::RemainingRets results_;
  size_t next_operand_ = 0, next_result_ = 0;
  Index rows_ = 0;
};

}  // namespace jaxipm
