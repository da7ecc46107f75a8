// Goldfarb and Idnani's dual method, as a quick way to the active set of a small, strictly convex QP.
//
// It starts at the unconstrained minimum, and takes in the most violated row until there is none. Each pivot is an
// update of rank two, with no safeguard against rounding, so the polish judges its point and mends it if need be.
//
// `basis_` has a row, or slot, for each variable. The free slots span the directions that keep the active rows as they
// are, and are orthonormal under Q. Any other slot holds an active row, and is the direction that changes only that.
// The first slots hold the equalities. That basis depends on the matrices alone, so shared ones need it only once.
#pragma once

#include "matrices/dense/ldl.h"
#include "problem/problem.h"
#include "solver/polish.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class Search {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  static bool suits(const Job& job) { return job.quadratic && job.cones.empty() && job.columns <= kLargest; }

  explicit Search(const Problem<L>& problem)
      : point(problem.shape),
        problem_(problem),
        shape_(problem.shape),
        ldl_(shape_.k, 0),
        basis_(shape_.k, shape_.k),
        first_basis_(kRarely, basis_.data.size),
        numbers_(shape_.n + shape_.p + shape_.rows),
        sign_(shape_.p + shape_.rows),
        cap_(sign_.size),
        held_(shape_.width),
        duals_(shape_.width),
        caps_(shape_.width),
        row_(shape_.width),
        image_(shape_.width),
        free_(shape_.width),
        step_(shape_.width),
        slot_(shape_.width),
        curved_(shape_.width) {
    L::for_each(0, numbers_.size * L::kElements, [&](Index i) { elements<L>(numbers_)[i] = Element{} + T(i); });
  }

  // Sets the basis to hold only the equalities, and returns where there is one. `version` changes whenever the matrices
  // do.
  Mask prepare(Index version) {
    weight_ = normaliser(largest<L>(problem_.diagonal, shape_.width));
    if (std::exchange(version_, version) != version || !problem_.shares_matrices) {
      hopeful_ = find_first_basis();
      if (problem_.shares_matrices) first_basis_->copy(basis_.data);
    } else if (any(hopeful_)) {
      basis_.data.copy(*first_basis_);
    }
    return hopeful_;
  }

  const Matrix<L>& basis() const { return basis_; }

  // Returns where `point` looks optimal. It gives up where rows are dependent, or interior steps would be less work.
  // `observe(where)` is called at each point on the way.
  template <class Observe>
  JAXIPM_CALLED Mask run(Mask wanted, Index version, Observe observe) {
    const Job& job = problem_.job;
    if (!any(wanted &= prepare(version))) return wanted;
    wanted &= start();

    const Index stride = max<Index>(1, shape_.k / 4), budget = stride * (min(job.max_iter, kMostIterations) - 1);
    Mask found = {}, pending = {};
    iterations = Count{} + 1;
    for (Index pivots = 0;; ++pivots) {
      const Mask finished = wanted & ~pending & ~choose_row(~pending);
      observe(wanted);
      found |= finished, wanted &= ~finished;
      if (!any(wanted) || pivots >= budget) break;
      if (pivots % stride == 0) iterations = wanted ? iterations + 1 : iterations;
      pending = pivot(wanted);
    }
    if (!any(found)) return found;
    recover(point);
    return found & ~is_degenerate();
  }

  // The point that the search has reached, with its duals. Rows that it violates have no slack.
  void show(Point<L>& out) const {
    out.copy(point);
    L::for_each(0, L::kProblems, [&](Index lane) {
      const T dual = L::of_problem(entered_ / weight_, lane);
      if (dual > 0) at(out.y, Index(L::of_problem(entering_, lane)), lane) = dual;
    });
    recover(out);
    for (Index j = 0; j < shape_.width; ++j) out.x[j] = point.x[j];  // An entering bound does not hold x yet.
  }

  // The blocks of the Newton matrix's inverse are the basis and its products with itself.
  Sensitivity<L> sensitivity() const {
    const Meeting meeting;
    Sensitivity<L> most{splat<Pack>(1), Pack{}};
    for (Index i = 0; i < shape_.k; ++i) {
      const Pack square = inner<L>(basis_.row(i), basis_.row(i), shape_.width);
      const Mask free = elements<L>(held_)[i] - Pack{} == kFree;
      most.to_rows = max(most.to_rows, free ? Pack{} : square);
      most.to_stationarity = max(most.to_stationarity, free ? weight_ * square : Pack{});
    }
    return most;
  }

  Point<L> point;
  Count iterations;  // One for the start, and one for as many pivots as a quarter of the variables.

 private:
  static constexpr Index kLargest = 128, kMostIterations = 24;
  static constexpr T kFree = -1, kLeastPivot = 1e-7, kDependent = 1e-9, kClearOfRounding = 1e3, kTight = 30,
                     kNegligible = 1e-10;
  static constexpr T kUsualSteps = 8, kPivotsForEach = 1.5;  // The latter for each row that the start violates.

  // Entry i of a vector, in one problem.
  static T& at(Packs v, Index i, Index lane) { return reinterpret_cast<T*>(elements<L>(v))[i * L::kProblems + lane]; }

  // Each problem's own entry of a vector.
  static Pack pick(Packs v, Pack numbers) {
    const Meeting meeting;
    if constexpr (L::kProblems == 1) {
      return at(v, Index(L::element(numbers)), 0) - Pack{};
    } else {
      Pack picked = {};
      for (Index lane = 0; lane < L::kProblems; ++lane) picked[lane] = at(v, Index(numbers[lane]), lane);
      return picked;
    }
  }

  // Each problem's own row of a matrix, times `factor`.
  void pick_row(const Matrix<L>& M, Pack numbers, Pack factor, Packs out) const {
    ConstPacks rows[L::kProblems];
    Pack lanes = {};
    for (Index lane = 0; lane < L::kProblems; ++lane) {
      rows[lane] = M.row(Index(L::of_problem(numbers, lane)));
      if constexpr (L::kProblems > 1) lanes[lane] = lane;
    }
    for (Index j = 0, width = shape_.width; j < width; ++j) {
      Pack entry = rows[0][j];
      JAXIPM_UNROLL
      for (Index lane = 1; lane < L::kProblems; ++lane) entry = lanes == T(lane) ? rows[lane][j] : entry;
      out[j] = factor * entry;
    }
  }

  // The largest of some values that is positive, and its place. With none, both are zero.
  struct Greatest {
    JAXIPM_INLINE void offer(Pack candidate, Pack its_number) {
      number = candidate > value ? its_number : number;
      value = max(value, candidate);
    }
    JAXIPM_INLINE Greatest overall() const {
      const Pack most = L::greatest(value);
      return L::kElements == 1 ? *this : Greatest{most, L::greatest(value == most ? number : Pack{})};
    }
    Pack value = {}, number = {};
  };

  // The slacks stay at zero until `recover`, so their bounds play no part.
  template <class Visit>
  JAXIPM_INLINE void for_own_bounds(Visit visit) const {
    shape_.for_bounds(visit, shape_.width);
  }

  // Leaves in `point.s` by how much x violates each row.
  JAXIPM_CALLED void measure_violations() {
    multiply(problem_.matrices.G, point.x, point.s);
    const Packs s = point.s;
    const ConstPacks x = point.x, h = problem_.h, present = problem_.present;
    for (Index i = 0, m = shape_.m; i < m; ++i) s[i] -= h[i];
    for_own_bounds([&](Index i, Index j, T side) { s[i] = side * present[i] * x[j] - h[i]; });
  }

  // Returns where Q is well conditioned, and the equalities independent.
  Mask find_first_basis() {
    const Job& job = problem_.job;
    for (Index i = 0; i < shape_.k; ++i) {
      for (Index j = i / L::kElements; j < shape_.width; ++j)
        ldl_.R.row(i)[j] = weight_ * problem_.matrices.QA.row(i)[j];
    }
    Mask hopeful = ldl_.eliminate(ldl_.primal, 1);
    const Meeting meeting;
    Element least = Element{} + INFINITY;
    for (Index j = 0; j < shape_.k; ++j) least = min(least, ldl_.R.at(j, j));
    hopeful &= least - Pack{} > kLeastPivot * weight_ * largest<L>(problem_.diagonal, shape_.width);
    if (job.p > shape_.k || !any(hopeful)) return Mask{};
    invert();
    held_.fill(kFree);
    for (Index i = 0; i < job.p && any(hopeful); ++i) hopeful &= take_equality(i);
    return hopeful;
  }

  // With no row active, the basis is the inverse of Q's Cholesky factor.
  void invert() {
    basis_.data.clear();
    Element *const scales = elements<L>(image_), *const weights = elements<L>(free_);
    L::for_each(0, shape_.k, [&](Index i) { basis_.at(i, i) = scales[i] = 1 / sqrt(ldl_.R.at(i, i)); });
    for (Index i = 1; i < shape_.k; ++i) {
      L::for_each(0, i, [&](Index q) { weights[q] = -scales[i] * scales[q] * ldl_.R.at(q, i); });
      add_transposed(basis_, 0, packs<L>(i), free_, basis_.row(i), i);
    }
  }

  // Goes to the minimum on the equalities. Returns where few enough rows are violated there.
  Mask start() {
    const Job& job = problem_.job;
    point.all.clear(), duals_.clear();
    caps_.fill(INFINITY), sign_.fill(1), cap_.fill(INFINITY);
    entering_ = violation_ = entered_ = Pack{};
    for (Index j = 0; j < shape_.width; ++j) {
      held_[j] = numbers_[j] < T(job.p) ? numbers_[j] : splat<Pack>(kFree);
      row_[j] = -weight_ * problem_.c[j];
    }
    multiply(basis_, row_, free_);
    for (Index j = 0; j < shape_.p; ++j) free_[j] = held_[j] == kFree ? free_[j] : problem_.b[j];
    add_transposed(basis_, 0, shape_.width, free_, point.x);
    if (job.p > 0) {
      curved_.clear();
      add_transposed(problem_.matrices.QA, 0, shape_.width, point.x, curved_);
      for (Index j = 0; j < shape_.width; ++j) row_[j] -= weight_ * curved_[j];
      multiply(basis_, row_, duals_);
    }
    // An elastic row's dual stops at its penalty. The row is then reversed, and its dual counts down from there.
    const auto& matrices = problem_.matrices;
    matrices.for_slacks([&](Index i) {
      const Element coupling = matrices.coupling[i], cost = L::element(weight_) * matrices.slack_part(problem_.c)[i];
      elements<L>(cap_ + shape_.p)[i] = coupling < 0 ? cost / -coupling : Element{} + INFINITY;
    });

    const T n = shape_.k, m = job.m, p = job.p, rows = shape_.rows * L::kElements;
    const T pivot_work = n * (4 * n + m) + 4 * rows;
    const T step_work = n * n * ((m + p) / 2 + n / 6) + 4 * n * (n + 2 * (m + p)) + 80 * rows;
    const T affordable = kUsualSteps * step_work / pivot_work;
    if (affordable >= min(rows, 2 * n)) return ~Mask{};
    measure_violations();
    Pack violated = {};
    for (Index i = 0; i < shape_.rows; ++i) violated += point.s[i] > 0 ? splat<Pack>(1) : Pack{};
    return kPivotsForEach * L::sum(violated) <= affordable;
  }

  // Where `wanted`, makes the most violated row the entering one. Returns where there is any.
  Mask choose_row(Mask wanted) {
    measure_violations();
    Greatest worst;
    const ConstPacks sign = sign_ + shape_.p, numbers = numbers_ + shape_.p;
    for (Index i = 0, m = shape_.m; i < m; ++i) worst.offer(sign[i] * point.s[i], numbers[i]);
    for_own_bounds([&](Index i, Index, T) { worst.offer(point.s[i], numbers[i]); });
    worst = worst.overall();
    entering_ = wanted ? worst.number : entering_;
    violation_ = wanted ? worst.value : violation_;
    entered_ = wanted ? Pack{} : entered_;
    return violation_ > kNegligible * max(splat<Pack>(1), largest<L>(point.x, shape_.width));
  }

  // Finds the step that lowers the row of `image_` and keeps the active rows. Returns by how much, and the first free
  // slot. Taking that one keeps the others together, so that the step need not read the rest.
  JAXIPM_CALLED std::pair<Pack, Pack> find_step() {
    Pack fall = {}, first = splat<Pack>(shape_.k - 1);
    for (Index j = 0; j < shape_.width; ++j) {
      const Pack part = free_[j] = held_[j] == kFree ? image_[j] : Pack{};
      fall += part * part;
      first = held_[j] == kFree ? min(first, numbers_[j]) : first;
      step_[j] = Pack{};
    }
    first = -L::greatest(-first);
    T top = shape_.k;
    for (Index lane = 0; lane < L::kProblems; ++lane) top = min(top, L::of_problem(first, lane));
    add_transposed(basis_, 0, shape_.width, free_, step_, shape_.k, top);
    return {L::sum(fall), first};
  }

  // Whether the row of the last step is clearly no sum of the active ones, even if rounding has changed them all.
  JAXIPM_CALLED Mask is_independent(Pack fall) const {
    Pack terms = splat<Pack>(1);
    for (Index j = 0; j < shape_.width; ++j) terms = max(terms, held_[j] == kFree ? Pack{} : abs(image_[j]));
    const T blur = kDependent + kClearOfRounding * problem_.job.rounding;
    return fall > blur * L::greatest(terms) * largest<L>(step_, shape_.width);
  }

  void move(Pack length, Mask where) {
    for (Index j = 0; j < shape_.width; ++j) {
      point.x[j] = where ? point.x[j] - length * step_[j] : point.x[j];
      duals_[j] = where ? duals_[j] - length * image_[j] : duals_[j];
    }
  }

  // Returns where it could. Inlined for SSE2, it crashes GCC 12.
  __attribute__((noinline)) Mask take_equality(Index i) {
    multiply(basis_, problem_.matrices.A.row(i), image_);
    const auto [fall, slot] = find_step();
    const Mask independent = is_independent(fall);
    entering_ = splat<Pack>(i), entered_ = Pack{};
    exchange(slot, fall, splat<Pack>(INFINITY), independent, Mask{});
    return independent;
  }

  // The slots' products with an inequality.
  void find_image(Pack number) {
    const Mask general = (number >= 0) & (number < T(problem_.job.m));
    if (any(general)) {
      const Pack sign = pick(sign_, entering_);
      pick_row(problem_.matrices.G, general ? number : Pack{}, general ? sign : Pack{}, row_);
    } else if (L::kProblems == 1) {
      const Index row = L::of_problem(number, 0);
      const bool is_upper = row >= shape_.upper.offset * L::kElements;
      const Index column = row - (is_upper ? shape_.upper.offset : shape_.lower.offset) * L::kElements;
      image_.clear();
      return L::for_each(0, shape_.k,
                         [&](Index i) { elements<L>(image_)[i] = (is_upper ? 1.0 : -1.0) * basis_.at(i, column); });
    } else {
      row_.clear();
    }
    for_own_bounds([&](Index i, Index j, T side) { row_[j] = numbers_[i] == number ? splat<Pack>(side) : row_[j]; });
    multiply(basis_, row_, image_);
  }

  // Raises the entering row's dual until the row holds, or until another must leave. Returns where it is the latter.
  // Where neither happens the rows conflict, and the search is no longer `wanted`.
  Mask pivot(Mask& wanted) {
    const Pack first = splat<Pack>(shape_.p * L::kElements), cap = pick(cap_, entering_);
    find_image(entering_ - first);
    const auto [fall, free_slot] = find_step();

    Greatest soonest;
    for (Index j = 0; j < shape_.width; ++j) {
      const Pack room = image_[j] > 0 ? duals_[j] : caps_[j] - duals_[j];
      soonest.offer(held_[j] >= first ? abs(image_[j]) / max(Pack{}, room) : Pack{}, numbers_[j]);
    }
    soonest = soonest.overall();
    const Pack whole = is_independent(fall) ? violation_ / fall : splat<Pack>(INFINITY), blocked = 1 / soonest.value;
    const Pack length = min(min(whole, blocked), cap - entered_);
    wanted &= is_finite(length);
    const Mask joins = wanted & (length == whole), leaves = wanted & ~joins & (length == blocked);
    move(length, wanted);
    violation_ -= length * fall, entered_ += length;
    if (shape_.slacks > 0) {
      const Mask capped = (leaves & (pick(image_, soonest.number) < 0)) | (wanted & ~joins & ~leaves);
      const Pack reversed = leaves ? pick(held_, soonest.number) : entering_;
      const Pack flip = capped ? splat<Pack>(-1) : splat<Pack>(1);
      L::for_each(0, L::kProblems, [&](Index lane) {
        at(sign_, Index(L::of_problem(reversed, lane)), lane) *= L::of_problem(flip, lane);
      });
    }
    exchange(joins ? free_slot : soonest.number, fall, cap, joins, leaves);
    return leaves;
  }

  // Gives `slot` to the entering row, by a reflection of the free slots, or else frees it.
  JAXIPM_CALLED void exchange(Pack slot, Pack fall, Pack cap, Mask joins, Mask leaves) {
    pick_row(basis_, slot, splat<Pack>(1), slot_);
    const Pack part = pick(free_, slot), norm = part < 0 ? -sqrt(fall) : sqrt(fall);
    const Pack reflection = -1 / (norm + part), inverse_norm = 1 / norm, inverse_fall = inverse_norm * inverse_norm;
    const Packs of_slot = free_, of_step = image_;
    for (Index j = 0; j < shape_.width; ++j) {
      const Mask own = numbers_[j] == slot;
      const Pack reflected = free_[j] * reflection;
      const Pack along = held_[j] == kFree ? reflected * inverse_norm : -image_[j] * inverse_fall;
      of_step[j] = joins ? (own ? inverse_fall : along) : Pack{};
      of_slot[j] = joins ? (own ? splat<Pack>(-1) : reflected) : Pack{};
      held_[j] = own & joins ? entering_ : own & leaves ? splat<Pack>(kFree) : held_[j];
      duals_[j] = own & joins ? entered_ : duals_[j];
      caps_[j] = own & joins ? cap : caps_[j];
    }
    if (any(leaves)) release(slot, leaves, of_slot);
    const Meeting meeting;
    const ConstPacks step = step_, old = slot_;
    for (Index i = 0; i < shape_.k; ++i) {
      const Element u = elements<L>(of_slot)[i], v = elements<L>(of_step)[i];
      const Packs entries = basis_.row(i);
      for (Index j = 0, width = shape_.width; j < width; ++j) entries[j] += u * old[j] + v * step[j];
    }
  }

  // The multiples of a freed slot that make the others orthogonal to it, and give it unit length.
  void release(Pack slot, Mask where, Packs multiples) {
    curved_.clear();
    add_transposed(problem_.matrices.QA, 0, shape_.width, slot_, curved_);
    multiply(basis_, curved_, row_);
    const Pack inverse_square = 1 / pick(row_, slot), own = sqrt(inverse_square / weight_) - 1;
    for (Index j = 0; j < shape_.width; ++j) {
      multiples[j] = where ? (numbers_[j] == slot ? own : -row_[j] * inverse_square) : multiples[j];
    }
  }

  // Completes `point`, which holds x and the rows' violations. A variable that a bound holds is put exactly on it.
  void recover(Point<L>& point) const {
    const Pack inverse_weight = 1 / weight_;
    for (Index lane = 0; lane < L::kProblems; ++lane) {
      const T factor = L::of_problem(inverse_weight, lane);
      L::for_each(0, shape_.k, [&](Index j) {
        if (const T number = at(held_, j, lane); number >= 0)
          at(point.y, Index(number), lane) = factor * at(duals_, j, lane);
      });
    }
    for_own_bounds([&](Index i, Index j, T side) { point.x[j] = point.z[i] > 0 ? side * problem_.h[i] : point.x[j]; });
    for (Index i = 0; i < shape_.rows; ++i) point.s[i] = -point.s[i];
    const auto& matrices = problem_.matrices;
    matrices.for_slacks([&](Index i) {
      const auto reversed = elements<L>(sign_ + shape_.p)[i] < 0;
      Element &z = elements<L>(point.z)[i], &s = elements<L>(point.s)[i];
      const Element cap = L::element(inverse_weight) * elements<L>(cap_ + shape_.p)[i];
      z = reversed ? cap - z : z;
      const auto capped = z == cap;
      const Element slack = matrices.slack_part(point.x)[i] =
          capped ? max(Element{}, s / matrices.coupling[i]) : Element{};
      s -= matrices.coupling[i] * slack;
      matrices.slack_part(point.s + shape_.lower.offset)[i] = slack;
      matrices.slack_part(point.z + shape_.lower.offset)[i] =
          capped ? Element{} : matrices.slack_part(problem_.c)[i] + matrices.coupling[i] * z;
    });
    for (Index i = 0; i < shape_.rows; ++i)
      point.s[i] = problem_.present[i] > 0 ? max(Pack{}, point.s[i]) : splat<Pack>(1);
  }

  // Where a row has s = z = 0. Another dual solution may have z > 0 there, as for a fixed variable with no gradient,
  // and the derivative depends on that. Only interior steps can tell.
  Mask is_degenerate() const {
    const T tight = kDependent + kTight * problem_.job.rounding;
    const Pack room = tight * max(splat<Pack>(1), largest<L>(point.x, shape_.width));
    const Pack zero_dual = kDependent * max(problem_.largest_dual(point.z), largest<L>(problem_.c, shape_.width));
    Pack count = {};
    for (Index i = 0; i < shape_.rows; ++i) {
      count += (point.s[i] <= room) & (point.z[i] <= zero_dual) ? problem_.present[i] : Pack{};
    }
    return L::sum(count) > 0;
  }

  const Problem<L>& problem_;
  const Shape<L> shape_;
  Ldl<L> ldl_;
  Matrix<L> basis_;
  OnDemand<Vector<L>> first_basis_;
  Index version_ = -1;
  Mask hopeful_;
  Pack weight_;           // A power of two on the objective, which makes the basis the same whatever its scale.
  Vector<L> numbers_;     // Each entry is its own index. Rows are numbered as `point.y` runs on.
  Vector<L> sign_, cap_;  // For each row.
  Vector<L> held_, duals_, caps_;   // For each slot: its row's number or `kFree`, and that row's dual and cap.
  Vector<L> row_, image_, free_;    // The entering row, its products with the slots, and with the free ones.
  Vector<L> step_, slot_, curved_;  // `slot_` is a copy of the slot that is exchanged, and `curved_` is Q times that.
  Pack entering_, violation_, entered_;  // The entering row's number, violation and dual.
};

}  // namespace jaxipm::JAXIPM_ISA
