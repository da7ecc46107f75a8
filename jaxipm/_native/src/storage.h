// Vectors and matrices, in the layout's arena.
#pragma once

#ifdef JAXIPM_WARP
#include "gpu/group.h"
#include "gpu/memory.h"
#else
#include "cpu/group.h"
#include "cpu/memory.h"
#endif

namespace jaxipm::JAXIPM_ISA {

// It starts as zeros, and converts to a pointer.
template <class L>
class Vector {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  JAXIPM_CALLED explicit Vector(Index size) : size(size), data_(Arena::allocate(size)) { clear(); }
  Vector(const Vector&) = delete;

  JAXIPM_INLINE operator Packs() const { return data_; }
  JAXIPM_INLINE Pack& operator[](Index i) const { return data_[i]; }
  JAXIPM_INLINE Packs operator+(Index i) const { return data_ + i; }

  void clear() { fill(0); }
  void fill(double value) {
    const Packs out = data_;
    for (Index i = 0, end = size; i < end; ++i) out[i] = splat<Pack>(value);
  }
  void copy(const Vector& other) {
    const Packs out = data_, in = other.data_;
    for (Index i = 0, end = size; i < end; ++i) out[i] = in[i];
  }

  const Index size;

 private:
  const Packs data_;
};

template <class L>
struct Matrix {
  JAXIPM_LAYOUT_TYPES(L);
  Matrix(Index rows, Index columns) : rows(rows), columns(columns), width(packs<L>(columns)), data(rows * width) {}
  JAXIPM_INLINE Packs row(Index i) const { return data + i * width; }
  JAXIPM_INLINE Element& at(Index i, Index j) const { return elements<L>(row(i))[j]; }

  const Index rows, columns, width;  // The width is in packs.
  Vector<L> data;
};

}  // namespace jaxipm::JAXIPM_ISA
