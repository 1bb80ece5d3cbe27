// The job that solves a batch of problems.
#pragma once

#include "ffi/problems.h"
#include "solve/shared_start.h"

namespace factorqp {

// A Control and an Outcome for each problem.
struct Solves {
  SELDOM Solves(Named& in, Named& out)
      : problems(in), real(problems.real), controls(in, "", real), outcomes(out, real) {
    for (Operand& part : parts) part = out.take("parts", real, true);
  }

  template <class T>
  bool run(ffi::ThreadPool& pool) const {
    return for_each_problem<T>(pool, *this, outcomes.point.values, Solving<T>::make, 1, probe<T>());
  }

  // A start of zeros, such as a search begins with, is no warm start.
  template <class T>
  bool is_warm(const Position& at, const Problem<T>& p) const {
    const Point<const T> from = controls.start.at<const T>(at);
    return from.values && std::count(from.prices, from.prices + p.q, 0) +
                                  std::count(from.duals, from.duals + p.m, 0) <
                              p.q + p.m;
  }

  template <class T>
  SELDOM SharedStart<T> probe() const try {
    const Batch batch(outcomes.point.values);
    Position at(batch.shape.size());
    Problem<T> p;
    std::unique_ptr<Solving<T>> solver;
    auto one = [&](Index scenario, const SharedStart<T>& from) -> SharedStart<T> {
      problems.read(batch.locate(scenario, at), p);
      if (is_warm(at, p)) return {};
      if (!solver) solver = Solving<T>::make(p);
      const Verdict<T> verdict = solve<T>(at, p, {}, *solver, from);
      if (verdict.cause) return {};
      return SharedStart<T>::of(scenario, verdict.work, p, outcomes.point.at<T>(at));
    };
    return SharedStart<T>::among(batch.count, one);
  } catch (const std::bad_alloc&) {
    return {};
  }

  template <class T>
  Verdict<T> solve(const Position& at, const Problem<T>& p, const Upcoming<T>& next,
                   Solving<T>& solver, const SharedStart<T>& shared) const {
    const Control<T> control = controls.at<T>(at);
    T* each[] = {parts[0].at<T>(at), parts[1].at<T>(at), parts[2].at<T>(at)};
    auto attempt = [&](const Control<T>& how) {
      return solver.solve(p, how, outcomes.point.at<T>(at), outcomes.proof.at<T>(at),
                          each[0] ? each : nullptr, next);
    };
    const Verdict<T> verdict =
        is_warm(at, p) ? attempt_from_start(control, attempt) : shared.solve(p, control, attempt);
    outcomes.write(at, verdict);
    return verdict;
  }

  const Problems problems;
  const ffi::DataType real;
  const Controls controls;
  const Outcomes outcomes;
  Operand parts[3];
};

}  // namespace factorqp
