// A problem's curved cones, as in `jaxipm/_cones/product.py`. Its other rows are plain inequalities.
#pragma once

#include "cones/interface.h"
#include "matrices/shape.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class Cones {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  explicit Cones(const Job& job)
      : job_(job),
        rows_(job.cones.empty() ? 0 : Shape<L>(job).rows),
        memory_(6 * rows_),
        matrices_(matrix_memory(job).first),
        matrix_work_(matrix_memory(job).second),
        spare_(rows_),
        weights_(rows_),
        stretch(rows_),
        linear(Shape<L>(job).rows),
        identity(linear.size),
        s(rows_),
        z(rows_),
        products(rows_),
        centre(rows_) {
    linear.fill(1), identity.fill(1), stretch.fill(1);
    for_each([&](auto cone, Index first, const Cone& given) {
      cone.identity(elements<L>(identity) + first);
      for (Index i = first; i < first + given.size; ++i) elements<L>(linear)[i] = Element{};
      degree += cone.degree();
    });
  }

  explicit operator bool() const { return !job_.cones.empty(); }

  bool are_symmetric() const {
    bool all = true;
    for (const Cone& cone : job_.cones) all &= cone.is_symmetric();
    return all;
  }

  // Calls `visit(cone, its first row, its description)`.
  template <class Visit>
  void for_each(Visit visit) const {
    if constexpr (!L::kWarp) {
      Packs kept = matrices_;
      for (const Cone& cone : job_.cones) {
        Element* const memory = elements<L>(memory_) + 6 * cone.first;
        switch (cone.kind) {
          case Cone::kSecondOrder:
          case Cone::kPadded:
            visit(SecondOrder<Element>(cone, memory), cone.first, cone);
            break;
          case Cone::kExponential:
            visit(Hypograph<Element, Exponential<Element>>(cone, memory), cone.first, cone);
            break;
          case Cone::kPower:
            visit(Hypograph<Element, Power<Element>>(cone, memory), cone.first, cone);
            break;
          case Cone::kMatrix:
          case Cone::kMatrixVariable:
          case Cone::kIsotropicVariable:
            visit(Semidefinite<L>(cone, kept, matrix_work_), cone.first, cone);
            kept += Semidefinite<L>::kept_size(cone.order);
            break;
          case Cone::kKinds:  // The reader refuses it.
            break;
        }
      }
    }
  }

  // Gives each row of a cone the largest magnitude among them.
  void pool(Packs v, bool only_symmetric = false) const {
    for (const Cone& cone : job_.cones) {
      if (only_symmetric && !cone.is_symmetric()) continue;
      Element most = {}, *const rows = at(v, cone.first);
      for (Index i = 0; i < cone.size; ++i) most = max(most, abs(rows[i]));
      for (Index i = 0; i < cone.size; ++i) rows[i] = most;
    }
  }

  // About how far `v` is from the cones, the plain rows' included.
  Pack outside(ConstPacks v) const {
    Pack plain = {};
    for (Index i = 0; i < linear.size; ++i) plain = max(plain, -v[i] * linear[i]);
    Element most = L::element(L::greatest(plain));
    for_each([&](auto cone, Index i, const Cone&) { most = max(most, cone.outside(at(v, i))); });
    return most - Pack{};
  }

  void make_central(Point<L>& point, Pack clearance, Pack target) const {
    for_each([&](auto cone, Index i, const Cone&) {
      cone.centre(at(point.s, i), at(point.z, i), L::element(clearance), L::element(target));
    });
  }

  // Chooses each cone's weight w for `make_complementary`, which splits s - w z. Any w has the same solutions. On the
  // boundary, where s and z are nearly orthogonal, it makes them one size, so that neither is lost in rounding.
  // The squared cosine must also be below the ratio of their sizes, or the smaller may be on its way to zero.
  void weigh(const Point<L>& point) const {
    for (const Cone& cone : job_.cones) {
      const Element *const s = at(point.s, cone.first), *const z = at(point.z, cone.first);
      Element ss = {}, sz = {}, zz = {};
      for (Index i = 0; i < cone.size; ++i) ss += s[i] * s[i], sz += s[i] * z[i], zz += z[i] * z[i];
      const Element limit = min(kNearlyOrthogonal * kNearlyOrthogonal * ss * zz, sqrt(ss * zz) * min(ss, zz));
      elements<L>(weights_)[cone.first] = sz * sz < limit ? normaliser(sqrt(zz / ss)) : Element{} + 1;
    }
  }

  // Moves to the nearest complementary pair, in every row. Duals up to `negligible` become zero.
  void make_complementary(Point<L>& point, Pack negligible) const {
    for (Index i = 0; i < linear.size; ++i) {
      const Pack difference = point.z[i] - point.s[i], zero = {};
      point.z[i] = linear[i] > 0 ? (difference > negligible ? difference : zero) : point.z[i];
      point.s[i] = linear[i] > 0 ? max(zero, -difference) : point.s[i];
    }
    for_each([&](auto cone, Index first, const Cone& given) {
      Element *const z = at(point.z, first), weight = elements<L>(weights_)[first], inverse = 1 / weight;
      for (Index i = 0; i < given.size; ++i) z[i] *= weight;
      cone.split(at(point.s, first), z, weight * L::element(negligible));
      for (Index i = 0; i < given.size; ++i) z[i] *= inverse;
    });
  }

  // Changes `stretch` so as to balance `s`, and overwrites `reach` with each cone's size. Returns the largest ratio
  // that this removes, among all cones and among the symmetric ones. The others' `reach` is first multiplied by
  // `nonsymmetric`.
  std::pair<Pack, Pack> balance(ConstPacks s, Packs reach, ConstPacks terms, Pack nonsymmetric) {
    Element most = Element{} + 1, symmetric = most;
    for_each([&](auto cone, Index first, const Cone& given) {
      for (Index i = 0; !cone.kSymmetric && i < given.size; ++i) at(reach, first)[i] *= L::element(nonsymmetric);
      const auto [size, ratio] = cone.balance(at(s, first), at(reach, first), at(terms, first), at(stretch, first));
      for (Index i = 0; i < given.size; ++i) at(reach, first)[i] = size;
      most = max(most, ratio), symmetric = cone.kSymmetric ? max(symmetric, ratio) : symmetric;
    });
    return {most - Pack{}, symmetric - Pack{}};
  }

  // The largest `residual` in a symmetric cone, relative to its size once its stretch is `next`. It is overwritten.
  Pack symmetric_error(Packs residual, ConstPacks next, ConstPacks sizes) const {
    Element error = {};
    for_each([&](auto cone, Index first, const Cone& given) {
      if (!cone.kSymmetric) return;
      Element *const r = at(residual, first), size = *at(sizes, first);
      cone.map(at(stretch, first), kSlackOut, r), cone.map(at(next, first), kSlackIn, r);
      for (Index i = 0; i < given.size; ++i) error = size > 0 ? max(error, max(r[i], -r[i]) / size) : error;
    });
    return error - Pack{};
  }

  void map(Direction direction, Packs v) const {
    if (!stretched) return;
    for_each([&](auto cone, Index i, const Cone&) { cone.map(at(stretch, i), direction, at(v, i)); });
  }

  void map_point(Direction direction, Packs v) const {
    if (!stretched) return;
    for_each([&](auto cone, Index i, const Cone&) { cone.map_point(at(stretch, i), direction, at(v, i)); });
  }

  // Makes zero the entries up to `least` of a slack or a dual, and whatever must go with them to keep it in its cone.
  void drop_small(Packs v, Pack least, bool dual) const {
    for (Index i = 0; i < linear.size; ++i) v[i] = linear[i] > 0 ? beyond(v[i], least) : v[i];
    for_each([&](auto cone, Index i, const Cone&) { cone.drop_small(at(v, i), L::element(least), dual); });
  }

  // Gives each row of a cone the sum of them all.
  void add_up(Packs v) const {
    for (const Cone& cone : job_.cones) {
      Element total = {}, *const rows = at(v, cone.first);
      for (Index i = 0; i < cone.size; ++i) total += rows[i];
      for (Index i = 0; i < cone.size; ++i) rows[i] = total;
    }
  }

  void frame_inside(const Point<L>& point, ConstPacks present) {
    for (Index i = 0; i < rows_; ++i) products[i] = (s[i] = point.s[i]) * (z[i] = point.z[i]), centre[i] = present[i];
    for_each([&](auto cone, Index i, const Cone&) { cone.frame_inside(at(point.s, i), at(point.z, i), frame(i)); });
  }

  void frame_at_solution(const Point<L>& point) {
    for (Index i = 0; i < rows_; ++i) s[i] = point.s[i], z[i] = point.z[i];
    for_each(
        [&](auto cone, Index i, const Cone&) { cone.frame_at_solution(at(point.s, i), at(point.z, i), frame(i)); });
  }

  void rotate(Packs v) const {
    for_each([&](auto cone, Index i, const Cone&) { cone.rotate(at(v, i)); });
  }

  void rotate_back(Packs v) const {
    for_each([&](auto cone, Index i, const Cone&) { cone.rotate_back(at(v, i)); });
  }

  // Each row's second-order term in a step from the point of the last frame.
  void pair(const Point<L>& point, const Point<L>& step, Packs out) const {
    for (Index i = 0; i < rows_; ++i) out[i] = linear[i] > 0 ? step.s[i] * step.z[i] : step.s[i], spare_[i] = step.z[i];
    for_each([&](auto cone, Index i, const Cone&) { cone.pair(at(point.s, i), at(out, i), at(spare_, i), frame(i)); });
  }

  Pack inverse_step(const Point<L>& point, const Point<L>& step, Pack least) const {
    Element most = L::element(least);
    for_each([&](auto cone, Index i, const Cone&) {
      most = cone.inverse_step(at(point.s, i), at(point.z, i), at(step.s, i), at(step.z, i), most);
    });
    return most - Pack{};
  }

 private:
  // What the semidefinite cones keep, and the work space that they share.
  static std::pair<Index, Index> matrix_memory(const Job& job) {
    Index kept = 0, work = 0;
    if constexpr (!L::kWarp) {
      for (const Cone& cone : job.cones) {
        if (!cone.is_matrix()) continue;
        kept += Semidefinite<L>::kept_size(cone.order), work = max(work, Semidefinite<L>::work_size(cone.order));
      }
    }
    return {kept, work};
  }

  static Element* at(Packs v, Index row) { return elements<L>(v) + row; }
  static const Element* at(ConstPacks v, Index row) { return elements<L>(v) + row; }
  Frame<Element> frame(Index row) const {
    return {elements<L>(s) + row, elements<L>(z) + row, elements<L>(products) + row, elements<L>(centre) + row};
  }

  const Job& job_;
  const Index rows_;  // In packs, or zero if no cone is curved.
  Vector<L> memory_, matrices_, matrix_work_, spare_, weights_;

 public:
  Vector<L> stretch;       // The parameters of each cone's automorphism,
  bool stretched = false;  // and whether it has been applied to the rows.
  Vector<L> linear;        // One or zero.
  Vector<L> identity;
  Vector<L> s, z, products, centre;  // The last `Frame`, with the plain rows'.
  double degree = 0;                 // Of the curved cones.
};

}  // namespace jaxipm::JAXIPM_ISA
