// The job that solves a batch of problems.
#pragma once

#include "ffi/problems.h"
#include "solve/shared_start.h"

namespace factorqp {

// A Control and an Outcome for each problem.
struct Solves {
  SELDOM Solves(Named& in, Named& out)
      : problems(in),
        real(problems.real),
        start(in, "start.", real, true),
        result(out, "point.", real) {
    tol = in.take("tol", real);
    max_iter = in.take("max_iter", kWhole);
    fault = in.take("fault", kWhole);
    variance = in.take("variance", real, true);
    longest = in.take("longest_step", real, true);
    cause = out.take("cause", kWhole);
    detail = out.take("detail", real);
    proof = out.take("proof", real);
    iterations = out.take("iterations", kWhole);
    residual = out.take("residual", real);
    specific = out.take("specific", real);
    aversion = out.take("aversion", real);
    for (Operand& part : parts) part = out.take("parts", real, true);
  }

  template <class T>
  bool run(ffi::ThreadPool& pool) const {
    return for_each_problem<T>(pool, *this, result.values, Solving<T>::make, 1, probe<T>());
  }

  // A search opens with a start of zeros.
  template <class T>
  bool is_warm(const Position& at, const Problem<T>& p) const {
    const Point<const T> from = start.at<const T>(at);
    return from.values && std::count(from.prices, from.prices + p.q, 0) +
                                  std::count(from.duals, from.duals + p.m, 0) <
                              p.q + p.m;
  }

  template <class T>
  SELDOM SharedStart<T> probe() const try {
    const Batch batch(result.values);
    Position at(batch.shape.size());
    Problem<T> p;
    std::unique_ptr<Solving<T>> solver;
    auto one = [&](Index scenario, const SharedStart<T>& from) -> SharedStart<T> {
      problems.read(batch.locate(scenario, at), p);
      if (is_warm(at, p)) return {};
      if (!solver) solver = Solving<T>::make(p);
      const Verdict<T> verdict = solve<T>(at, p, {}, *solver, from);
      if (verdict.cause) return {};
      return SharedStart<T>::of(scenario, verdict.work, p, result.at<T>(at));
    };
    return SharedStart<T>::among(batch.count, one);
  } catch (const std::bad_alloc&) {
    return {};
  }

  template <class T>
  Verdict<T> solve(const Position& at, const Problem<T>& p, const Upcoming<T>& next,
                   Solving<T>& solver, const SharedStart<T>& shared) const {
    const Point<const T> from = start.at<const T>(at);
    const Control<T> control{*tol.at<T>(at),
                             *max_iter.at<int32_t>(at),
                             *fault.at<int32_t>(at),
                             longest.size ? *longest.at<T>(at) : Thresholds<T>::longest_step,
                             from.values,
                             from.prices,
                             from.duals,
                             variance.size ? *variance.at<T>(at) : 0};
    T* each[] = {parts[0].at<T>(at), parts[1].at<T>(at), parts[2].at<T>(at)};
    auto attempt = [&](const Control<T>& how) {
      return solver.solve(p, how, result.at<T>(at), proof.at<T>(at), each[0] ? each : nullptr,
                          next);
    };
    const Verdict<T> verdict =
        is_warm(at, p) ? attempt_from_start(control, attempt) : shared.solve(p, control, attempt);
    *cause.at<int32_t>(at) = verdict.cause;
    *detail.at<T>(at) = verdict.detail;
    *iterations.at<int32_t>(at) = verdict.iterations;
    *residual.at<T>(at) = verdict.residual;
    *specific.at<T>(at) = verdict.specific;
    *aversion.at<T>(at) = verdict.aversion;
    return verdict;
  }

  const Problems problems;
  const ffi::DataType real;
  Points start, result;
  Operand tol, max_iter, fault, variance, longest;
  Operand cause, detail, proof, iterations, residual, specific, aversion, parts[3];
};

}  // namespace factorqp
