// The little of the standard library that the solver uses. NVRTC has none of it, so there it is defined here.
#pragma once

#ifndef __CUDACC_RTC__

#include <cmath>
#include <cstdint>
#include <cstring>
#include <initializer_list>
#include <new>
#include <type_traits>
#include <utility>

#else

#define INFINITY __longlong_as_double(0x7ff0000000000000LL)
#define NAN __longlong_as_double(0x7ff8000000000000LL)
#define INT64_MAX 0x7fffffffffffffffLL

namespace std {

using int32_t = int;
using int64_t = long long;
using uint64_t = unsigned long long;
using ::memcpy;
using ::sqrt;

template <bool First, class A, class B>
struct conditional {
  using type = A;
};
template <class A, class B>
struct conditional<false, A, B> {
  using type = B;
};
template <bool First, class A, class B>
using conditional_t = typename conditional<First, A, B>::type;

template <class T, T Value>
struct integral_constant {
  constexpr operator T() const { return Value; }
};

template <class A, class B>
struct pair {
  A first;
  B second;
};

template <class T>
T exchange(T& variable, T value) {
  const T old = variable;
  variable = value;
  return old;
}

}  // namespace std

#endif
