// Solves a large problem by iterating on the few variables that matter, and verifying on all.
//
// A rough z comes from a sample of the variables, or from a start. The variables that it leaves
// free or nearly so become the working set, and the others rest. After each solve on the set, the
// violators join it. The set only grows, so this ends, and it ends with the optimality conditions
// of the whole problem.
#pragma once

#include <optional>

#include "solve/pricing.h"
#include "solve/risk_target.h"
#include "solve/screen.h"

namespace factorqp {

template <class T>
class SetGrowth {
  static constexpr int W = kLanes<T>;
  static constexpr Index kNotFinite = -1;  // in place of a number of variables

 public:
  SELDOM SetGrowth(WorkingSet<T>& set, Dual<T>& dual, Rounds<T, Dual<T>>& rounds, Index n)
      : set_(set),
        dual_(dual),
        rounds_(rounds),
        z_(rounds.newton.z),
        pricing_(set, n),
        screen_(set, n),
        saved_(set.k) {}

  // Returns whether a working set is worth it. If so, the set is now the required variables.
  // Those cannot rest, because they have a kink away from zero or bounds that exclude it.
  bool open(const Problem<T>& p) {
    auto is_interior = [](const Curve<T>& curve) { return curve.kind != CurveKind::kImpact; };
    if (p.n < 2 * sample_size() || std::any_of(p.curves.begin(), p.curves.end(), is_interior))
      return false;
    set_.count = required_ = p.has_terms() ? list_required(p) : 0;
    if (2 * required_ > p.n) return false;
    if (p.has_terms()) set_.gather(0, required_);
    return true;
  }

  // Solves from the z that `rounds` has. `values` gets the variables that stay outside the set.
  Cause solve(const Control<T>& control, T* values) {
    const Index n = set_.problem->n;
    values_ = values;
    Index listed = list_first(control);
    if (listed == kNotFinite) return kBadLoadings;
    admit(listed, control.values, true);
    for (;;) {  // each pass adds a variable
      std::copy_n(z_, set_.k, saved_.at());
      const Cause cause = solve_on_set(set_, dual_, rounds_, control);
      if (cause == kFreeLunch || set_.count == n) return cause;
      rounds_.newton.work += n;
      listed = cause == kConflict ? list_after_conflict() : list_violators();
      if (listed == kNotFinite) return cause == kNone ? kStalled : cause;
      if (!listed) return cause;
      admit(listed, control.values, false);
    }
  }

 private:
  Index sample_size() const {
    return std::max<Index>({8 * set_.k, set_.problem->n / (set_.m == 1 ? 8 : 5), 32});
  }

  Index list_required(const Problem<T>& p) {
    const Stream<T> lower = set_.checks.lower, upper = set_.checks.upper;
    auto is_required = [&](Index i) {
      auto is_away = [i](const Field<T>& at) {
        return (at.size > 1 ? load(at.data + i) : splat(*at.data)) != 0;
      };
      Mask<T> found = (lower.from(i) > 0) | (upper.from(i) < 0);
      for (const Kink<T>& kink : p.kinks) found |= is_away(kink.at);
      for (const Curve<T>& impact : p.curves) found |= is_away(impact.fields[1]);
      return found;
    };
    const Index body = p.n & -W;
    Index count = list_where<T>(body, set_.source, is_required);
    const Mask<T> tail = is_required(p.n - W);
    for (Index i = body; i < p.n; ++i) {
      if (tail[i - (p.n - W)]) set_.source[count++] = i;
    }
    return count;
  }

  // Lists the first variables to join, at the start's z if that is plausible and else at a
  // sample's.
  Index list_first(const Control<T>& control) {
    if (std::any_of(z_, z_ + set_.k, [](T x) { return x != 0; })) {
      if (!control.shared) return list_at_z();
      if (const auto listed = list_from_shared_start(control)) return *listed;
    }
    std::fill_n(z_, set_.k, 0);
    estimate_on_a_sample(control);
    return list_at_z();
  }

  // Gives nothing if the start frees far more or far fewer variables here than in its own scenario.
  std::optional<Index> list_from_shared_start(const Control<T>& control) {
    const SharedSet<T>& shared = *control.shared;
    const Problem<T>& p = *set_.problem;
    const bool takes_set = shared.loadings == p.loadings && !p.has_terms();
    if (takes_set) {
      // Another scenario's z ranks the variables badly. Two steps on its set rank them well.
      std::copy(shared.members.begin(), shared.members.end(), set_.source.at());
      set_.gather(0, shared.members.size());
      estimate(shared.resting.empty() ? nullptr : shared.resting.data(), 1e-3, 2, control);
    }
    const bool screens = takes_set && shared.resting.empty() && set_.checks.lower.is(0);
    const Index violators = screens ? begin_screening() : place();
    if (violators == kNotFinite) return kNotFinite;

    const Index found = set_.count + violators;
    const Index expected = takes_set ? shared.members.size() : shared.free;
    const Index slack = set_.count ? 2 * sample_size() : set_.k;
    if (larger(found, expected) > 2 * smaller(found, expected) + slack) return std::nullopt;
    if (screens) return violators;
    // After steps on a set, more variables want to move than will in the end.
    return pricing_.list(takes_set ? violators : violators * 3 / 2 + 4 * set_.k, violators);
  }

  // Solves roughly on the required variables and on evenly spread others, each of which stands for
  // its neighbours too.
  void estimate_on_a_sample(const Control<T>& control) {
    const Index n = set_.problem->n, size = std::min(sample_size(), n - required_);
    const double spacing = double(n) / size;
    const int32_t *first = set_.source, *last = first + required_;
    Index count = required_;
    for (Index j = 0; j < size; ++j) {
      const int32_t i = j * spacing;
      while (first < last && *first < i) ++first;
      if (first == last || *first != i) set_.source[count++] = i;
    }
    set_.gather(0, count, {padded<T>(required_), T(spacing)});
    const int steps = std::min(control.max_iter / 2, 6 + set_.m / 3);
    estimate(nullptr, set_.m == 1 ? 0.2 : 0.1, steps, control);
  }

  void estimate(const T* resting, T goal, int max_iter, const Control<T>& control) {
    set_.sum_outside(resting);
    dual_.clear();
    rounds_.estimate(goal, max_iter, control.longest_step);
    if (!all_within(z_, set_.k)) std::fill_n(z_, set_.k, 0);
  }

  // Lists the violators at a rough z, and some more.
  Index list_at_z() {
    set_.count = required_;
    const Index violators = place();
    if (violators == kNotFinite) return kNotFinite;
    return pricing_.list(violators * 3 / 2 + 4 * set_.k, violators);
  }

  // Chooses where each variable outside rests, and counts the violators.
  Index place() {
    screening_ = false;
    all_at_zero_ = pricing_.rests_at_zero();
    rounds_.newton.work += set_.problem->n;
    return pricing_.template price<true>(z_, values_) ? pricing_.count_within(0) : kNotFinite;
  }

  // Does as `place` does with the screen, which also lists the violators.
  Index begin_screening() {
    screening_ = all_at_zero_ = true;
    rounds_.newton.work += set_.problem->n;
    std::fill_n(values_, set_.problem->n, 0);
    return screen_.list(z_);
  }

  Index list_violators() {
    if (screening_) return screen_.list(z_);
    if (!pricing_.template price<false>(z_, values_)) return kNotFinite;
    const Index violators = pricing_.count_within(-std::numeric_limits<T>::min());
    return violators ? pricing_.list(3 * violators + set_.k / 2, violators) : 0;
  }

  // Variables outside may resolve a conflict. So this goes back, and lists many more of them.
  Index list_after_conflict() {
    std::copy_n(saved_.at(), set_.k, z_);
    rounds_.reset_proximal();
    screening_ = false;
    if (!pricing_.template price<false>(z_, values_)) return kNotFinite;
    if (!pricing_.count_within(std::numeric_limits<T>::max())) return 0;
    const Index violators = pricing_.count_within(-std::numeric_limits<T>::min());
    return pricing_.list(3 * set_.count + set_.k, violators);
  }

  // Adds the variables that were listed. Each starts from `given`, or else from where it rested.
  void admit(Index listed, const T* given, bool is_first) {
    // The required variables begin anew, because the Hessian still holds the sample beside them.
    const Index first = is_first && required_ ? 0 : set_.count, last = set_.count + listed;
    set_.gather(first, last);
    const Segments<T>& segments = set_.segments;
    for (Index i = first; i < last; ++i) {
      const Index from = set_.source[i];
      T guess = given ? or_zero(given[from]) : 0;
      if (!all_at_zero_) {
        // A variable that is free from the first starts from zero, since its bound may be far away.
        const bool is_free = is_first && pricing_.reduced_cost(from) <= 0;
        if (!given && !is_free) guess = or_zero(values_[from]);
        values_[from] = 0;
      }
      for (Index at = i; at < segments.count * segments.span; at += segments.span)
        dual_.values[at] = clip(guess, segments.edges[at], segments.edges[at + segments.span]);
    }
    set_.sum_outside(all_at_zero_ ? nullptr : values_);
  }

  WorkingSet<T>& set_;
  Dual<T>& dual_;
  Rounds<T, Dual<T>>& rounds_;
  T* const z_;
  Pricing<T> pricing_;
  Screen<T> screen_;
  Buffer<T> saved_;  // z before the last solve

  // These describe the scenario that is being solved.
  T* values_ = nullptr;       // where each variable outside rests, with zeros for those inside
  Index required_ = 0;        // how many variables, the set's first, are always in it
  bool all_at_zero_ = false;  // whether `values_` has only zeros
  bool screening_ = false;    // whether the screen does the pricing
};

}  // namespace factorqp
