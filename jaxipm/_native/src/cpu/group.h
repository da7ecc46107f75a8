// The moves between XLA's arrays and the lanes of registers.
#pragma once

#include "cpu/simd.h"

namespace jaxipm::JAXIPM_ISA {

// The members that are solved together. A short group repeats its last member in the spare lanes.
template <class L>
class Group {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  Group(const Job& job, const Index* members, Index count) : job_(job), count_(count) {
    for (Index lane = 0; lane < L::kProblems; ++lane) members_[lane] = members[min(lane, count - 1)];
  }

  // Reads `rows` rows of `length` entries, starting `skip` entries in, and pads each with `padding`.
  void load(const Array& array, Index skip, Index length, Pack* out, T padding = 0, Index rows = 1,
            Index stride = 0) const {
    if (length * rows == 0) return;
    (this->*(array.is_double ? &Group::read<double> : &Group::read<float>))(array, skip, length, out, padding, rows,
                                                                            stride);
  }

  Pack load_scalar(const Array& array) const {
    Pack value;
    load(array, 0, 1, &value);
    return L::sum(value);
  }

  void store(const Array& array, Index skip, Index length, const Pack* values) const {
    if (length == 0) return;
    (this->*(array.is_double ? &Group::write<double> : &Group::write<float>))(array, skip, length, values);
  }

  void store_zeros(const Array& array, Index skip, Index length) const {
    const Index bytes = array.is_double ? 8 : 4;
    for (Index lane = 0; length > 0 && lane < count_; ++lane) {
      std::memset(static_cast<char*>(array.data) + bytes * (members_[lane] * array.size + skip), 0, bytes * length);
    }
  }

  void store_scalar(const Array& array, Pack value) const { store(array, 0, 1, &value); }

  void store_count(const Array& array, Count value) const {
    for (Index lane = 0; lane < count_; ++lane) static_cast<std::int32_t*>(array.data)[members_[lane]] = value[lane];
  }

 private:
  template <class Stored>
  using Run = typename Simd<Stored, sizeof(Pack) / sizeof(T) * sizeof(Stored)>::Pack;  // A pack, as it is stored.

  template <class Stored>
  __attribute__((noinline)) void read(const Array& array, Index skip, Index length, Pack* out, T padding, Index rows,
                                      Index stride) const {
    const Stored* source[L::kProblems];
    for (Index lane = 0; lane < L::kProblems; ++lane) {
      source[lane] = static_cast<const Stored*>(array.data) + job_.offset(array, members_[lane]) + skip;
    }
    if constexpr (L::kProblems == 1) {
      for (Index i = 0; i < rows; ++i, out += stride) {
        out[packs<L>(length) - 1] = padding - Pack{};
        for (Index j = 0; j < length; ++j) elements<L>(out)[j] = source[0][i * length + j];
      }
    } else {
      Index column = 0;
      const auto put = [&](Pack entry) {
        out[column] = entry;
        if (++column == length) column = 0, out += stride;
      };
      // A square that runs past a member's entries reads the next member's, so long as the array has that many.
      const Stored* const end =
          static_cast<const Stored*>(array.data) + job_.offset(array, job_.members - 1) + array.size;
      const Stored* furthest = source[0];
      for (const Stored* start : source) furthest = max(furthest, start);
      const Index total = rows * length;
      // Fetch the next group's entries now, so that they arrive while this one is solved.
      const Index ahead =
          array.complete && end - furthest > (L::kProblems + 1) * array.size ? L::kProblems * array.size : 0;
      Index k = 0;
      for (; k < total && end - furthest >= k + L::kProblems; k += L::kProblems) {
        Pack square[L::kProblems];
        JAXIPM_UNROLL
        for (Index lane = 0; lane < L::kProblems; ++lane) {
          Run<Stored> entries;
          std::memcpy(&entries, source[lane] + k, sizeof(entries));
          JAXIPM_UNROLL
          for (Index j = 0; j < L::kProblems; ++j) square[lane][j] = entries[j];
          __builtin_prefetch(source[lane] + k + ahead, 0, 2);
        }
        transpose(square);
        if (column + L::kProblems <= length) {
          JAXIPM_UNROLL
          for (Index j = 0; j < L::kProblems; ++j) out[column + j] = square[j];
          if ((column += L::kProblems) == length) column = 0, out += stride;
        } else {
          JAXIPM_UNROLL
          for (Index j = 0; j < L::kProblems; ++j) {
            if (k + j < total) put(square[j]);
          }
        }
      }
      for (; k < total; ++k) {
        Pack gathered = {};
        for (Index lane = 0; lane < L::kProblems; ++lane) gathered[lane] = source[lane][k];
        put(gathered);
      }
    }
  }

  template <class Stored>
  __attribute__((noinline)) void write(const Array& array, Index skip, Index length, const Pack* values) const {
    Stored* out[L::kProblems];
    for (Index lane = 0; lane < L::kProblems; ++lane) {
      out[lane] = static_cast<Stored*>(array.data) + members_[lane] * array.size + skip;
    }
    if constexpr (L::kProblems == 1) {
      for (Index j = 0; j < length; ++j) out[0][j] = elements<L>(values)[j];
    } else {
      const Index count = count_;
      Index j = 0;
      for (; count == L::kProblems && j + L::kProblems <= length; j += L::kProblems) {
        Pack square[L::kProblems];
        JAXIPM_UNROLL
        for (Index k = 0; k < L::kProblems; ++k) square[k] = values[j + k];
        transpose(square);
        JAXIPM_UNROLL
        for (Index lane = 0; lane < L::kProblems; ++lane) {
          const Run<Stored> entries = __builtin_convertvector(square[lane], Run<Stored>);
          std::memcpy(out[lane] + j, &entries, sizeof(entries));
        }
      }
      for (; j < length; ++j) {
        JAXIPM_UNROLL
        for (Index lane = 0; lane < L::kProblems; ++lane) {
          if (lane < count) out[lane][j] = values[j][lane];
        }
      }
    }
  }

  const Job& job_;
  const Index count_;
  Index members_[L::kProblems];
};

}  // namespace jaxipm::JAXIPM_ISA
