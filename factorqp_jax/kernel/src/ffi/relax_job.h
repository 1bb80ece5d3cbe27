// The job that relaxes a batch of problems with discrete limits.
#pragma once

#include "ffi/problems.h"

namespace factorqp {

// A Relaxation and where it ends for each problem.
struct Relaxations {
  SELDOM Relaxations(Named& in, Named& out) : problems(in), real(problems.real) {
    auto take = [&](const char* name) { return in.take(name, real); };
    low = take("pieces.low");
    high = take("pieces.high");
    points = take("pieces.points");
    charges = take("pieces.charges");
    prices = take("prices");
    duals = take("duals");
    jumps = take("jumps");
    temperature = take("temperature");
    constant = take("constant");
    cutoff = take("cutoff");
    accuracy = take("accuracy");
    size = take("size");
    scores = out.take("scores", real);
    last_prices = out.take("prices", real);
    last_duals = out.take("duals", real);
    risk = out.take("risk", real);
    last_temperature = out.take("temperature", real);
    steps = out.take("steps", kWhole);
  }

  template <class T>
  bool run(ffi::ThreadPool& pool) const {
    return for_each_problem<T>(pool, *this, scores, Relaxing<T>::make, 20);
  }

  template <class T>
  void solve(const Position& at, const Problem<T>& p, const Upcoming<T>&,
             Relaxing<T>& engine) const {
    auto get = [&](const Operand& operand) { return operand.at<T>(at); };
    engine.solve(p,
                 {int(low.core[0]), int(points.core[0]), get(low), get(high), get(points),
                  get(charges), get(prices), get(duals), get(jumps), *get(temperature),
                  *get(constant), *get(cutoff), *get(accuracy), *get(size)},
                 {get(scores), get(last_prices), get(last_duals), get(risk), get(last_temperature),
                  steps.at<int32_t>(at)});
  }

  const Problems problems;
  const ffi::DataType real;
  Operand low, high, points, charges, prices, duals, jumps, temperature, constant, cutoff, accuracy,
      size;
  Operand scores, last_prices, last_duals, risk, last_temperature, steps;
};

}  // namespace factorqp
