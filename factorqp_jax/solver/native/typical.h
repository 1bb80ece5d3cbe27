// A start that the scenarios of a large batch share. They are often alike, and then one's solution
// is nearer to each than a sample of its own variables would lead. Of three, it is the one with the
// middle number of free variables, so that no outlier is chosen. If they share B, the variables
// that any of them leaves free are the first working set. It is kept if it saves work on another,
// and the solver drops it for a scenario in which it frees far more or far fewer.
#pragma once

#include <algorithm>
#include <array>
#include <iterator>
#include <vector>

#include "problem.h"

namespace factorqp {

template <class T>
struct Typical {
  static constexpr Index kLeastBatch = 128;
  static constexpr int32_t kPatience = 40;

  std::vector<T> prices, duals;  // empty if there is no such start
  Pattern<T> pattern;
  Index scenario = 0, work = 0;  // no work if the solve failed

  Index free() const { return pattern.free.size(); }

  static Typical of(Index scenario, Index work, const Problem<T>& p, const Point<T>& found) {
    Pattern<T> pattern{p.loadings, {}, {found.values, found.values + p.n}};
    for (Index i = 0; i < p.n; ++i) {
      if (found.values[i] > p.lower[i] && found.values[i] < p.upper[i])
        pattern.free.push_back(i), pattern.held[i] = 0;
    }
    if (std::count(pattern.held.begin(), pattern.held.end(), 0) == p.n) pattern.held.clear();
    return {{found.prices, found.prices + p.q},
            {found.duals, found.duals + p.m},
            pattern,
            scenario,
            work};
  }

  // solve(scenario, a start) gives that scenario's solution as a Typical.
  template <class Solve>
  static Typical among(Index count, Solve solve) {
    if (count < kLeastBatch) return {};
    std::array<Typical, 3> some;
    for (int i = 0; i < 3; ++i) some[i] = solve(count * (2 * i + 1) / 6, {});
    std::sort(some.begin(), some.end(), [](auto& a, auto& b) { return a.free() < b.free(); });
    const Typical& middle = some[1];
    for (int i = 0; i < 3; i += 2) {
      if (3 * std::abs(some[i].free() - middle.free()) > middle.free()) some[i] = {};
    }
    for (int i = 0; i < 3 && middle.work; i += 2) {
      if (!some[i].work) continue;
      const Typical without = middle.widened(some[2 - i]);
      const Index work = solve(some[i].scenario, without).work;
      if (work && 5 * work <= 4 * some[i].work) return without.widened(some[i]);
    }
    return {};
  }

  // With the other's free variables too, if it has the same B.
  Typical widened(const Typical& other) const {
    if (other.pattern.loadings != pattern.loadings) return *this;
    Typical both = *this;
    const std::vector<int32_t>&a = pattern.free, &b = other.pattern.free;
    both.pattern.free.clear();
    std::set_union(a.begin(), a.end(), b.begin(), b.end(), std::back_inserter(both.pattern.free));
    for (size_t j = 0; !pattern.held.empty() && j < b.size(); ++j) both.pattern.held[b[j]] = 0;
    return both;
  }

  // A scenario that does not soon succeed from this start is solved as if it were alone.
  template <class Attempt>
  Verdict<T> solve(const Control<T>& own, Attempt attempt) const {
    if (!work) return attempt(own);
    Control<T> shared = own;
    shared.values = nullptr, shared.prices = prices.data(), shared.duals = duals.data();
    shared.like = &pattern, shared.max_iter = std::min(own.max_iter, kPatience);
    const Verdict<T> verdict = attempt(shared);
    return verdict.cause && verdict.iterations ? attempt(own) : verdict;
  }
};

}  // namespace factorqp
