// The moves between XLA's arrays and the lanes of a warp. `cpu/group.h` describes them.
#pragma once

#include "gpu/warp.h"

namespace jaxipm::warp {

template <class L>
class Group {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  Group(const Job& job, Index member) : job_(job), member_(member) {}

  JAXIPM_CALLED void load(const Array& array, Index skip, Index length, Packs out, T padding = 0, Index rows = 1,
                          Index stride = 0) const {
    const Index first = job_.offset(array, member_) + skip;
    for (int j = 0; j < packs<L>(length); ++j) {
      const int column = j * kLanes + lane();
      for (int i = 0; i < rows; ++i)
        out[i * stride + j] = column < length ? read(array, first + i * length + column) : padding;
    }
  }

  Pack load_scalar(const Array& array) const { return read(array, job_.offset(array, member_)); }

  JAXIPM_CALLED void store(const Array& array, Index skip, Index length, ConstPacks values) const {
    for (int j = lane(); j < length; j += kLanes) write(array, skip + j, values[j / kLanes].value);
  }

  JAXIPM_CALLED void store_zeros(const Array& array, Index skip, Index length) const {
    for (int j = lane(); j < length; j += kLanes) write(array, skip + j, 0);
  }

  void store_scalar(const Array& array, Pack value) const {
    if (lane() == 0) write(array, 0, value.value);
  }

  void store_count(const Array& array, Count value) const {
    if (lane() == 0) static_cast<std::int32_t*>(array.data)[member_] = value.value;
  }

 private:
  static T read(const Array& array, Index at) {
    return array.is_double ? static_cast<const double*>(array.data)[at] : static_cast<const float*>(array.data)[at];
  }

  void write(const Array& array, Index at, T value) const {
    at += member_ * array.size;
    array.is_double ? static_cast<double*>(array.data)[at] = value : static_cast<float*>(array.data)[at] = value;
  }

  const Job& job_;
  const Index member_;
};

}  // namespace jaxipm::warp
