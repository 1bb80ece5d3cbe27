// A start that the scenarios of a large batch share. They are often alike, and then one's solution
// is nearer to each than a sample of its own variables would lead. Three are solved, and the one
// with the middle number of free variables, which is no outlier, is tried as a start for another.
// If that saves work, all start from the mean of the three. If they share B, the variables that any
// of them leaves free are the first working set. The solver drops the start for a scenario in which
// it frees far more or far fewer.
#pragma once

#include <algorithm>
#include <array>
#include <iterator>
#include <vector>

#include "solve/problem.h"

namespace factorqp {

template <class T>
struct Typical {
  static constexpr Index kLeastBatch = 128;
  static constexpr int32_t kPatience = 40;

  std::vector<T> z;  // the prices and then the duals
  Pattern<T> pattern;
  Index scenario = 0, work = 0;  // no work if the solve failed

  Index free() const { return pattern.free; }

  static Typical of(Index scenario, Index work, const Problem<T>& p, const Point<T>& found) {
    Pattern<T> pattern{p.loadings, 0, {}, {found.values, found.values + p.n}};
    // With the capped variables in the set too, all outside are at zero, and can be screened.
    const bool long_only = std::count(p.lower, p.lower + p.n, 0) == p.n;
    for (Index i = 0; i < p.n; ++i) {
      const bool above = found.values[i] > p.lower[i], below = found.values[i] < p.upper[i];
      pattern.free += above && below;
      if (above && (below || long_only)) pattern.set.push_back(i), pattern.held[i] = 0;
    }
    if (std::count(pattern.held.begin(), pattern.held.end(), 0) == p.n) pattern.held.clear();
    std::vector<T> z(found.prices, found.prices + p.q);
    z.insert(z.end(), found.duals, found.duals + p.m);
    return {z, pattern, scenario, work};
  }

  // solve(scenario, a start) gives that scenario's solution as a Typical.
  template <class Solve>
  static Typical among(Index count, Solve solve) {
    if (count < kLeastBatch) return {};
    std::array<Typical, 3> some;
    for (int i = 0; i < 3; ++i) some[i] = solve(count * (2 * i + 1) / 6, {});
    std::sort(some.begin(), some.end(), [](auto& a, auto& b) { return a.free() < b.free(); });
    const Typical& middle = some[1];
    if (some[2].free() > 2 * middle.free()) some[2] = {};
    for (int i = 0; i < 3 && middle.work; i += 2) {
      if (!some[i].work) continue;
      const Typical without = middle.widened(some[2 - i]);
      const Index work = solve(some[i].scenario, without).work;
      if (work && 5 * work <= 4 * some[i].work) return without.widened(some[i]).averaged(some);
    }
    return {};
  }

  // With the mean of this z and those of the others, which is nearer to most than any one is. A z
  // of quite another size or direction is left out.
  Typical averaged(const std::array<Typical, 3>& some) const {
    Typical mean = *this;
    int count = 1;
    for (const Typical& other : some) {
      if (!other.work || other.scenario == scenario) continue;
      double apart = 0, own = 0, theirs = 0;
      for (size_t j = 0; j < z.size(); ++j) {
        const double a = z[j], b = other.z[j];
        apart += (a - b) * (a - b), own += a * a, theirs += b * b;
      }
      if (!(apart <= std::min(own, theirs))) continue;
      ++count;
      for (size_t j = 0; j < z.size(); ++j) mean.z[j] += (other.z[j] - mean.z[j]) / count;
    }
    return mean;
  }

  // With the other's free variables too, if it has the same B.
  Typical widened(const Typical& other) const {
    if (other.pattern.loadings != pattern.loadings) return *this;
    Typical both = *this;
    const std::vector<int32_t>&a = pattern.set, &b = other.pattern.set;
    both.pattern.set.clear();
    std::set_union(a.begin(), a.end(), b.begin(), b.end(), std::back_inserter(both.pattern.set));
    for (size_t j = 0; !pattern.held.empty() && j < b.size(); ++j) both.pattern.held[b[j]] = 0;
    return both;
  }

  // A scenario that does not soon succeed from this start is solved as if it were alone. So is one
  // that only just meets the tolerance, since long steps from a poor start cancel digits.
  template <class Attempt>
  Verdict<T> solve(const Problem<T>& p, const Control<T>& own, Attempt attempt) const {
    if (!work) return attempt(own);
    Control<T> shared = own;
    shared.values = nullptr, shared.prices = z.data(), shared.duals = z.data() + p.q;
    shared.like = &pattern, shared.max_iter = std::min(own.max_iter, kPatience);
    const Verdict<T> verdict = attempt(shared);
    const bool poor = verdict.cause || verdict.residual > own.tol / 8;
    return poor && verdict.iterations ? attempt(own) : verdict;
  }
};

}  // namespace factorqp
