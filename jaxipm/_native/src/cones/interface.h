// What passes between the solver and a curved cone. `cones/second_order.h` describes a cone's methods.
#pragma once

#include "storage.h"

namespace jaxipm::JAXIPM_ISA {

// In rotated coordinates, a step that aims at the central pair for mu has `z * ds + s * dz = mu * centre - products`.
template <class E>
struct Frame {
  E *s, *z, *products, *centre;
};

// A cone's automorphism B acts on slacks, and its inverse transpose on duals. `In` is from the user's rows.
enum Direction { kSlackIn, kSlackOut, kDualIn, kDualOut };

// What `balance` finds: the size that all of the cone's rows will have, and the ratio between them that it removes.
template <class E>
struct Imbalance {
  E size, ratio;
};

// A GPU's build does not define these.
template <class E>
class SecondOrder;
template <class E, class Shape>
class Hypograph;
template <class E>
struct Exponential;
template <class E>
struct Power;
template <class L>
class Semidefinite;

}  // namespace jaxipm::JAXIPM_ISA
