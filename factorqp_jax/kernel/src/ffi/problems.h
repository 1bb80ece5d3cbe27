// Reads each scenario's problem from XLA's buffers, by the names in solver/native.py.
#pragma once

#include "ffi/buffers.h"
#include "ffi/routines.h"

namespace factorqp {

// The curves of solver/curves.py that solve/curves.h has twins of, with their fields.
constexpr struct {
  CurveKind kind;
  const char *first, *second;
} kCurves[] = {{CurveKind::kImpact, "Impact.rate", "Impact.centre"},
               {CurveKind::kLogarithm, "Logarithm.weight", nullptr},
               {CurveKind::kBarrier, "Barrier.weight", nullptr}};

struct Problems {
  SELDOM explicit Problems(Named& in) : real(in.type("loadings")) {
    auto take = [&](const std::string& name) { return in.take(name, real); };
    loadings = take("loadings");
    factor_cov = take("factor_cov");
    specific_var = take("specific_var");
    aversion = take("aversion");
    ridge = in.take("ridge", real, true);
    gain = take("gain");
    offset = take("offset");
    lower = take("lower");
    upper = take("upper");
    row_lower = take("row_lower");
    row_upper = take("row_upper");
    penalties = in.take("penalties", real, true);
    while (in.has("rows")) rows.push_back(take("rows"));
    for (const std::string kink : {"kinks.0.", "kinks.1."}) {
      const bool capped = in.has(kink + "capped_at");
      if (!capped && !in.has(kink + "at")) break;
      kinks.push_back({take(kink + (capped ? "capped_at" : "at")), take(kink + "above"),
                       take(kink + "below"), capped});
    }
    for (const auto& curve : kCurves) {
      if (!in.has(curve.first)) continue;
      curves.push_back(
          {curve.kind, take(curve.first), curve.second ? take(curve.second) : Operand()});
    }
  }

  template <class T>
  void read(const Position& position, Problem<T>& p) const {
    auto get = [&](const Operand& operand) { return operand.at<const T>(position); };
    auto field = [&](const Operand& operand) { return Field<T>{get(operand), operand.size}; };
    p.n = loadings.core[0];
    p.q = loadings.core[1];
    p.m = row_lower.size;
    p.dense = factor_cov.core.size() == 2;
    p.loadings = get(loadings);
    p.factor_cov = get(factor_cov);
    p.specific_var = get(specific_var);
    p.aversion = *get(aversion);
    p.ridge = get(ridge);
    p.gain = get(gain);
    p.offset = get(offset);
    p.lower = get(lower);
    p.upper = get(upper);
    p.penalties = get(penalties);
    p.row_lower = get(row_lower);
    p.row_upper = get(row_upper);
    p.rows.clear();
    p.kinks.clear();
    p.curves.clear();
    for (const Operand& block : rows) {
      for (Index j = 0; j < block.core[0]; ++j) p.rows.push_back(get(block) + j * p.n);
    }
    p.linear = p.rows.size();
    for (const auto& k : kinks)
      p.kinks.push_back({field(k.at), field(k.above), field(k.below), k.capped});
    for (const auto& c : curves) p.curves.push_back({c.kind, {field(c.first), field(c.second)}});
  }

  // The large arrays of the scenario at `position` that are not p's too, and its `result`.
  template <class T>
  Upcoming<T> upcoming(const Position& position, const Problem<T>& p, const Operand& result) const {
    auto unless = [&](const Operand& operand, const T* known) {
      const T* data = operand.at<const T>(position);
      return Field<T>{data, data == known ? 0 : operand.size};
    };
    return {unless(specific_var, p.specific_var), unless(gain, p.gain), unless(result, nullptr),
            unless(loadings, p.loadings)};
  }

  struct KinkOperands {
    Operand at, above, below;
    bool capped;
  };
  struct CurveOperands {
    CurveKind kind;
    Operand first, second;
  };
  const ffi::DataType real;
  Operand loadings, factor_cov, specific_var, aversion, ridge, gain, offset, lower, upper,
      row_lower, row_upper, penalties;
  std::vector<Operand> rows;
  std::vector<KinkOperands> kinks;
  std::vector<CurveOperands> curves;
};

struct Points {
  SELDOM Points(Named& from, const std::string& name, ffi::DataType real, bool optional = false)
      : values(from.take(name + "values", real, optional)),
        exposures(from.take(name + "exposures", real, optional)),
        prices(from.take(name + "prices", real, optional)),
        duals(from.take(name + "duals", real, optional)) {}

  template <class T>
  Point<T> at(const Position& at) const {
    return {values.at<T>(at), exposures.at<T>(at), prices.at<T>(at), duals.at<T>(at)};
  }

  Operand values, exposures, prices, duals;
};

struct Controls {
  SELDOM Controls(Named& in, const std::string& name, ffi::DataType real)
      : start(in, name + "start.", real, true),
        tol(in.take(name + "tol", real)),
        max_iter(in.take(name + "max_iter", kWhole)),
        fault(in.take(name + "fault", kWhole)),
        variance(in.take(name + "variance", real, true)),
        longest_step(in.take(name + "longest_step", real, true)) {}

  template <class T>
  Control<T> at(const Position& at) const {
    const Point<const T> from = start.at<const T>(at);
    return {*tol.at<T>(at),
            *max_iter.at<int32_t>(at),
            *fault.at<int32_t>(at),
            longest_step.size ? *longest_step.at<T>(at) : Thresholds<T>::longest_step,
            from.values,
            from.prices,
            from.duals,
            variance.size ? *variance.at<T>(at) : 0};
  }

  Points start;
  Operand tol, max_iter, fault, variance, longest_step;
};

struct Outcomes {
  SELDOM Outcomes(Named& out, ffi::DataType real)
      : point(out, "point.", real),
        cause(out.take("cause", kWhole)),
        detail(out.take("detail", real)),
        proof(out.take("proof", real)),
        iterations(out.take("iterations", kWhole)),
        residual(out.take("residual", real)),
        specific(out.take("specific", real)),
        aversion(out.take("aversion", real)) {}

  template <class T>
  void write(const Position& at, const Verdict<T>& verdict) const {
    *cause.at<int32_t>(at) = verdict.cause;
    *detail.at<T>(at) = verdict.detail;
    *iterations.at<int32_t>(at) = verdict.iterations;
    *residual.at<T>(at) = verdict.residual;
    *specific.at<T>(at) = verdict.specific;
    *aversion.at<T>(at) = verdict.aversion;
  }

  Points point;
  Operand cause, detail, proof, iterations, residual, specific, aversion;
};

// Calls job.solve(position, problem, the next one's data, engine, more...) for each scenario,
// where each thread has its own make(problem). `effort` is the job's cost in solves.
template <class T, class Job, class Make, class... More>
bool for_each_problem(ffi::ThreadPool& pool, const Job& job, const Operand& result, Make make,
                      Index effort = 1, const More&... more) {
  const Batch batch(result);
  const Position origin(batch.shape.size());
  Problem<T> shape;
  job.problems.read(origin, shape);
  return parallel_for(pool, batch.count, effort * (shape.n + 100) * (shape.q + shape.m), [&] {
    return [&, engine = make(shape), p = shape, at = origin, next = origin](Index first,
                                                                            Index last) mutable {
      for (Index scenario = first; scenario < last; ++scenario) {
        job.problems.read(batch.locate(scenario, at), p);
        batch.locate(std::min(scenario + 1, last - 1), next);
        job.solve(at, p, job.problems.upcoming(next, p, result), *engine, more...);
      }
    };
  });
}

}  // namespace factorqp
