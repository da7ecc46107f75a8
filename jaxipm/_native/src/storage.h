// Working memory, and the moves between it and XLA's arrays.
#pragma once

#include <new>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "simd.h"

namespace jaxipm::JAXIPM_ISA {

// Each call touches new memory, and with small pages a large problem would spend a fifth of its time on their faults.
struct Block {
  static constexpr size_t kHugePage = 2 << 20;
  explicit Block(size_t bytes)
      : alignment{bytes < kHugePage ? kBytes : kHugePage}, data(::operator new(bytes, alignment, std::nothrow)) {
    if (!data) throw std::bad_alloc();  // A sanitizer's throwing `new` would abort instead.
#ifdef MADV_HUGEPAGE
    if (bytes >= kHugePage) madvise(data, bytes / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
  }
  Block(const Block&) = delete;
  ~Block() { ::operator delete(data, alignment); }

  const std::align_val_t alignment;
  void* const data;
};

template <class L>
class Vector {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  explicit Vector(Index size) : size(size), block_(size * sizeof(Pack)), data_(static_cast<Pack*>(block_.data)) {
    clear();
  }

  JAXIPM_INLINE operator Pack*() const { return data_; }
  void clear() { std::memset(data_, 0, size * sizeof(Pack)); }
  void copy(const Vector& other) { std::memcpy(data_, other.data_, size * sizeof(Pack)); }
  void fill(double value) {
    for (Index i = 0; i < size; ++i) data_[i] = splat<Pack>(value);
  }

  const Index size;

 private:
  const Block block_;
  Pack* const data_;
};

template <class L>
struct Matrix {
  JAXIPM_LAYOUT_TYPES(L);
  Matrix(Index rows, Index width) : rows(rows), width(width), data(rows * width) {}
  JAXIPM_INLINE Pack* row(Index i) const { return data + i * width; }
  JAXIPM_INLINE Element& at(Index i, Index j) const { return elements<L>(row(i))[j]; }

  const Index rows, width;  // The width is in packs.
  Vector<L> data;
};

// The members that are solved together. A short last group repeats its last member in the spare lanes.
template <class L>
class Group {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  Group(const Job& job, Index first) : job_(job), first_(first), count_(min(L::kProblems, job.members - first)) {}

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
      std::memset(static_cast<char*>(array.data) + bytes * ((first_ + lane) * array.size + skip), 0, bytes * length);
    }
  }

  void store_scalar(const Array& array, Pack value) const { store(array, 0, 1, &value); }

  void store_count(const Array& array, Mask value) const {
    for (Index lane = 0; lane < count_; ++lane) static_cast<std::int32_t*>(array.data)[first_ + lane] = value[lane];
  }

 private:
  template <class Stored>
  using Run = typename Simd<Stored, sizeof(Pack) / sizeof(T) * sizeof(Stored)>::Pack;  // A pack, as it is stored.

  template <class Stored>
  __attribute__((noinline)) void read(const Array& array, Index skip, Index length, Pack* out, T padding, Index rows,
                                      Index stride) const {
    const Stored* source[L::kProblems];
    for (Index lane = 0; lane < L::kProblems; ++lane) {
      source[lane] = static_cast<const Stored*>(array.data) + offset(array, first_ + min(lane, count_ - 1)) + skip;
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
      const Stored* const end = static_cast<const Stored*>(array.data) + offset(array, job_.members - 1) + array.size;
      const Stored* furthest = source[0];
      for (const Stored* start : source) furthest = max(furthest, start);
      const Index total = rows * length;
      // Fetch the next group's entries now, so that they arrive while this one is solved.
      const Index ahead = array.complete && first_ + 2 * L::kProblems < job_.members ? L::kProblems * array.size : 0;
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
    Stored* const out = static_cast<Stored*>(array.data) + first_ * array.size + skip;
    if constexpr (L::kProblems == 1) {
      for (Index j = 0; j < length; ++j) out[j] = elements<L>(values)[j];
    } else {
      const Index size = array.size, count = count_;
      Index j = 0;
      for (; count == L::kProblems && j + L::kProblems <= length; j += L::kProblems) {
        Pack square[L::kProblems];
        JAXIPM_UNROLL
        for (Index k = 0; k < L::kProblems; ++k) square[k] = values[j + k];
        transpose(square);
        JAXIPM_UNROLL
        for (Index lane = 0; lane < L::kProblems; ++lane) {
          const Run<Stored> entries = __builtin_convertvector(square[lane], Run<Stored>);
          std::memcpy(out + lane * size + j, &entries, sizeof(entries));
        }
      }
      for (; j < length; ++j) {
        JAXIPM_UNROLL
        for (Index lane = 0; lane < L::kProblems; ++lane) {
          if (lane < count) out[lane * size + j] = values[j][lane];
        }
      }
    }
  }

  Index offset(const Array& array, Index member) const {
    if (array.complete) return member * array.size;
    Index offset = 0, stride = array.size;
    for (int axis = job_.rank - 1; axis >= 0; member /= job_.batch[axis--]) {
      if (array.batch[axis] > 1) offset += member % job_.batch[axis] * stride;
      stride *= array.batch[axis];
    }
    return offset;
  }

  const Job& job_;
  const Index first_, count_;
};

}  // namespace jaxipm::JAXIPM_ISA
