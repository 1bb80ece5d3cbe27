// A fast path for large batches: a warm start that the scenarios share.
//
// Scenarios are often alike, and then one's solution is a better start for another than a sample of
// its own variables. Three are solved. The one with the middle number of free variables, which is
// no outlier, is tried as a start for another. If that saves work, all start from the mean of the
// three. If they share B, the variables that any of the three leaves free are the first working
// set.
#pragma once

#include <algorithm>
#include <array>
#include <iterator>
#include <vector>

#include "solve/attempts.h"

namespace factorqp {

template <class T>
struct SharedStart {
  static constexpr Index kLeastBatch = 128;
  static constexpr int32_t kPatience = 40;

  std::vector<T> z;  // the prices and then the duals
  SharedSet<T> set;
  Index scenario = 0, work = 0;  // no work if the solve failed

  Index free() const { return set.free; }

  static SharedStart of(Index scenario, Index work, const Problem<T>& p, const Point<T>& found) {
    SharedSet<T> set{p.loadings, 0, {}, {found.values, found.values + p.n}};
    // With the capped variables in the set too, all outside are at zero, and can be screened.
    const bool long_only = std::count(p.lower, p.lower + p.n, 0) == p.n;
    for (Index i = 0; i < p.n; ++i) {
      const bool above = found.values[i] > p.lower[i], below = found.values[i] < p.upper[i];
      set.free += above && below;
      if (above && (below || long_only)) {
        set.members.push_back(i);
        set.resting[i] = 0;
      }
    }
    if (std::count(set.resting.begin(), set.resting.end(), 0) == p.n) set.resting.clear();
    std::vector<T> z(found.prices, found.prices + p.q);
    z.insert(z.end(), found.duals, found.duals + p.m);
    return {z, set, scenario, work};
  }

  // solve(scenario, a start) gives that scenario's solution as a SharedStart.
  template <class Solve>
  static SharedStart among(Index count, Solve solve) {
    if (count < kLeastBatch) return {};
    std::array<SharedStart, 3> some;
    for (int i = 0; i < 3; ++i) some[i] = solve(count * (2 * i + 1) / 6, {});
    std::sort(some.begin(), some.end(), [](auto& a, auto& b) { return a.free() < b.free(); });
    const SharedStart& middle = some[1];
    if (some[2].free() > 2 * middle.free()) some[2] = {};
    for (int i = 0; i < 3 && middle.work; i += 2) {
      if (!some[i].work) continue;
      const SharedStart without = middle.widened(some[2 - i]);
      const Index work = solve(some[i].scenario, without).work;
      if (work && 5 * work <= 4 * some[i].work) return without.widened(some[i]).averaged(some);
    }
    return {};
  }

  // With the mean of this z and those of the others, which is nearer to most than any one is. A z
  // of quite another size or direction is left out.
  SharedStart averaged(const std::array<SharedStart, 3>& some) const {
    SharedStart mean = *this;
    int count = 1;
    for (const SharedStart& other : some) {
      if (!other.work || other.scenario == scenario) continue;
      double apart = 0, own = 0, theirs = 0;
      for (size_t j = 0; j < z.size(); ++j) {
        const double a = z[j], b = other.z[j];
        apart += (a - b) * (a - b);
        own += a * a;
        theirs += b * b;
      }
      if (!(apart <= std::min(own, theirs))) continue;
      ++count;
      for (size_t j = 0; j < z.size(); ++j) mean.z[j] += (other.z[j] - mean.z[j]) / count;
    }
    return mean;
  }

  // With the other's free variables too, if it has the same B.
  SharedStart widened(const SharedStart& other) const {
    if (other.set.loadings != set.loadings) return *this;
    SharedStart both = *this;
    const std::vector<int32_t>&a = set.members, &b = other.set.members;
    both.set.members.clear();
    std::set_union(a.begin(), a.end(), b.begin(), b.end(), std::back_inserter(both.set.members));
    for (size_t j = 0; !set.resting.empty() && j < b.size(); ++j) both.set.resting[b[j]] = 0;
    return both;
  }

  // A scenario that does not soon succeed from this start is solved as if it were alone. So is one
  // that only just meets the tolerance, since long steps from a poor start cancel digits.
  template <class Attempt>
  Verdict<T> solve(const Problem<T>& p, const Control<T>& cold, Attempt attempt) const {
    if (!work || cold.max_iter < 4 * kPatience) return attempt(cold);
    Control<T> warm = cold;
    warm.values = nullptr;
    warm.prices = z.data();
    warm.duals = z.data() + p.q;
    warm.shared = &set;
    warm.max_iter = kPatience;
    const Verdict<T> verdict = attempt(warm);
    const bool poor = verdict.cause || verdict.residual > cold.tol / 8;
    return poor && verdict.iterations ? attempt_after(verdict, cold, attempt) : verdict;
  }
};

}  // namespace factorqp
