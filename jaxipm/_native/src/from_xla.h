// A handler's arguments, as the reader takes them.
#pragma once

#include "reader.h"
#include "xla/ffi/api/ffi.h"

namespace jaxipm {

namespace ffi = xla::ffi;

inline Buffer buffer_of(const ffi::AnyBuffer& buffer) {
  const ffi::DataType type = buffer.element_type();
  return {type == ffi::F32   ? Buffer::kFloat32
          : type == ffi::F64 ? Buffer::kFloat64
          : type == ffi::S32 ? Buffer::kInt32
                             : Buffer::kOther,
          buffer.untyped_data(), Index(buffer.dimensions().size()), buffer.dimensions().begin()};
}

template <class T>
T present(ffi::ErrorOr<T> value, const char* name) {
  if (!value.has_value()) throw std::invalid_argument(std::string("jaxipm: the kernel got no ") + name);
  return *value;
}

template <class T>
T attribute(ffi::Dictionary named, const char* name) {
  return present(named.get<T>(name), name);
}

inline Arguments from_xla(Sizes::Task task, ffi::RemainingArgs operands, ffi::RemainingRets results,
                          ffi::Dictionary named) {
  Arguments out = {task, std::vector<Buffer>(operands.size()), std::vector<Buffer>(results.size()), {}};
  for (size_t i = 0; i < operands.size(); ++i)
    out.operands[i] = buffer_of(present(operands.get<ffi::AnyBuffer>(i), "operand"));
  for (size_t i = 0; i < results.size(); ++i)
    out.results[i] = buffer_of(*present(results.get<ffi::AnyBuffer>(i), "result"));

  Attributes& given = out.attributes;
  given.lower = attribute<bool>(named, "lower"), given.upper = attribute<bool>(named, "upper");
  given.floored = attribute<bool>(named, "floored"), given.slacks = attribute<Index>(named, "slacks");
  given.rounding = attribute<double>(named, "rounding");
  const auto pattern = attribute<ffi::Span<const std::int32_t>>(named, "pattern");
  const auto cones = attribute<ffi::Span<const double>>(named, "cones");
  given.pattern = pattern.begin(), given.pattern_length = pattern.size();
  given.cones = cones.begin(), given.cones_length = cones.size();
  if (task == Sizes::kNewton) given.transposed = attribute<bool>(named, "transposed");
  if (task == Sizes::kSolve) {
    given.tol = attribute<double>(named, "tol"), given.step_fraction = attribute<double>(named, "step_fraction");
    given.max_iter = attribute<Index>(named, "max_iter"), given.keeps_units = attribute<bool>(named, "keeps_units");
  }
  return out;
}

}  // namespace jaxipm
