// A start that the scenarios of a large batch share. They are often alike, and then one's solution
// is nearer to each than a sample of its own variables would lead. Of three, it is the one with the
// middle number of free variables, so that no outlier is chosen. It is kept if it saves work on
// another, and the solver drops it for a scenario in which it frees far more or far fewer.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "problem.h"

namespace factorqp {

template <class T>
struct Typical {
  static constexpr Index kLeastBatch = 128;
  static constexpr int32_t kPatience = 40;

  std::vector<T> prices, duals;  // empty if there is no such start
  Index free = 0, scenario = 0;
  Index work = 0;  // 0 if the solve failed

  // solve(scenario, a start) gives that scenario's solution as a Typical.
  template <class Solve>
  static Typical among(Index count, Solve solve) {
    if (count < kLeastBatch) return {};
    std::array<Typical, 3> some;
    for (int i = 0; i < 3; ++i) some[i] = solve(count * (2 * i + 1) / 6, {});
    std::sort(some.begin(), some.end(), [](auto& a, auto& b) { return a.free < b.free; });
    for (int i = 0; i < 3 && some[1].work; i += 2) {
      if (!some[i].work || 3 * std::abs(some[i].free - some[1].free) > some[1].free) continue;
      const Index work = solve(some[i].scenario, some[1]).work;
      if (work && 5 * work <= 4 * some[i].work) return some[1];
    }
    return {};
  }

  // A scenario that does not soon succeed from this start is solved as if it were alone.
  template <class Attempt>
  Verdict<T> solve(const Control<T>& own, Attempt attempt) const {
    if (!work) return attempt(own);
    Control<T> shared = own;
    shared.values = nullptr, shared.prices = prices.data(), shared.duals = duals.data();
    shared.free = free, shared.max_iter = std::min(own.max_iter, kPatience);
    const Verdict<T> verdict = attempt(shared);
    return verdict.cause && verdict.iterations ? attempt(own) : verdict;
  }
};

}  // namespace factorqp
