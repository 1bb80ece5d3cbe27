// A warm start can be worse than none. Then a second attempt does without it.
#pragma once

#include "solve/problem.h"

namespace factorqp {

// Makes a second attempt with the steps that the first has left, and counts the steps of both.
template <class T, class Attempt>
Verdict<T> attempt_after(const Verdict<T>& first, Control<T> control, Attempt attempt) {
  control.max_iter -= first.iterations;
  Verdict<T> second = attempt(control);
  second.iterations += first.iterations;
  return second;
}

// A short solve gives all its steps to the start, so that a caller can go on from the result.
template <class T, class Attempt>
Verdict<T> attempt_from_start(const Control<T>& control, Attempt attempt) {
  constexpr int32_t kPatience = 200;
  Control<T> warm = control;
  warm.max_iter = std::min(control.max_iter, std::max(kPatience, control.max_iter / 2));
  const Verdict<T> first = attempt(warm);
  const bool lost = first.cause == kStalled || first.cause == kOutOfIterations;
  if (!lost || control.fault || control.max_iter <= kPatience) return first;
  Control<T> cold = control;
  cold.values = cold.prices = cold.duals = nullptr;
  return attempt_after(first, cold, attempt);
}

}  // namespace factorqp
