// A problem's natural sizes: the twin of solver/xla/scales.py, which explains them.
#pragma once

#include "algebra/outliers.h"
#include "solve/checks.h"
#include "solve/curves.h"
#include "solve/segments.h"

namespace factorqp {

template <class T>
struct Scales {
  T size, variance, least_var, gain, gradient, least_size, least_risk, least_gradient, hedged_risk;
};

// Takes the scales from the `count` variables of a working set.
template <class T>
struct Measurement {
  static constexpr int W = kLanes<T>;

  const Problem<T>& problem;
  const Checks<T>& checks;
  const Segments<T>& segments;
  const Curves<T>& curves;
  const T *factor_vol, *diagonal;
  const T* plain_gain;  // without the kinks' costs
  Index count;
  bool averse;  // whether risk counts

  Scales<T> scales() const {
    Scales<T> found;
    const Variances ordinary = variances();
    found.variance = ordinary.mean;
    T forced = checks.forced, certain = forced;
    for (int j = 0; j < problem.m; ++j) {
      if (!problem.is_hard(j)) continue;
      const T needed = std::abs(clip(T(0), problem.row_lower[j], problem.row_upper[j]));
      forced = larger(forced, or_zero(needed / checks.row_size(j)));
      certain = larger(certain, or_zero(needed / checks.largest_coefficient(j)));
    }
    found.gain = typical_gain(larger(ordinary.pull, found.variance * forced));
    found.size = forced > 0 ? forced : suggested_size(found.gain, found.variance);
    if (problem.penalties && found.gain + found.variance == 0) {
      found.gain = largest_ordinary<T>(problem.m, 0, [this](Index j) {
        return or_zero(problem.penalties[j]) * checks.row_size(j);
      });
    }
    set_least_var_and_gradient(found.variance, found);

    const T specific = ordinary.specific > 0 ? ordinary.specific : found.least_var;
    if (certain == 0) certain = found.size;
    found.least_size = Thresholds<T>::least_share * certain;
    found.least_risk = found.least_size * std::sqrt(found.least_var);
    found.least_gradient = found.least_size * smaller(found.least_var, specific);
    found.hedged_risk = std::sqrt(certain * (found.gain + certain * specific));
    return found;
  }

  // Lets every variance count in `least_var` and `gradient`. Returns whether that matters.
  SELDOM bool widen(Scales<T>& scales) const {
    const T before = scales.least_var;
    Vec<T> number = {}, sum = {};
    for (Index i = 0; i < count; i += W) {
      number += movable(i) ? splat<T>(1) : Vec<T>{};
      sum += variance(i);
    }
    set_least_var_and_gradient(total(sum) / larger(total(number), T(1)), scales);
    return scales.least_var > kOutlier * before;
  }

 private:
  // Of the assets whose variance is ordinary.
  struct Variances {
    T mean, specific, pull;
  };

  Mask<T> movable(Index i) const { return load(segments.lower() + i) < load(segments.upper() + i); }
  Vec<T> variance(Index i) const {
    return movable(i) ? load(factor_vol + i) * load(factor_vol + i) + load(diagonal + i) : Vec<T>{};
  }

  Variances variances() const {
    SecondLeast<T> usual;
    for (Index i = 0; i < count; i += W) {
      const Mask<T> counted = averse ? variance(i) > 0 : movable(i);
      usual.see(counted ? variance(i) : splat(kInf<T>));
    }
    const T ceiling = kOutlier * usual.value();
    Vec<T> number = {}, sum = {}, specific = {}, pull = {};
    for (Index i = 0; i < count; i += W) {
      const Mask<T> ordinary = movable(i) & (variance(i) <= ceiling);
      number += ordinary ? splat<T>(1) : Vec<T>{};
      sum += ordinary ? variance(i) : Vec<T>{};
      specific += ordinary ? load(diagonal + i) : Vec<T>{};
      const Vec<T> gain = load(plain_gain + i);
      const Vec<T> room = gain > 0 ? load(segments.upper() + i) : -load(segments.lower() + i);
      pull = ordinary & (room > 0) ? larger(pull, magnitude(gain)) : pull;
    }
    const T share = 1 / larger(total(number), T(1));
    return {total(sum) * share, total(specific) * share, greatest(pull)};
  }

  void set_least_var_and_gradient(T typical, Scales<T>& scales) const {
    scales.gradient = scales.gain + typical * scales.size;
    if (scales.gradient == 0) scales.gradient = 1;
    Vec<T> least = splat(kInf<T>);
    for (Index i = 0; i < count; i += W)
      least = variance(i) > Thresholds<T>::riskless * typical ? smaller(least, variance(i)) : least;
    scales.least_var = smaller(-greatest(-least), scales.gradient / scales.size);
  }

  T typical_gain(T expected) const {
    if (segments.count == 1 && checks.gain.is(0)) return 0;
    auto each_gain = [this](auto visit) {
      for (Index first = 0; first < segments.count * segments.span; first += segments.span) {
        for (Index at = first; at < first + count; at += W) {
          const Vec<T> gain = magnitude(load(segments.gains.at(at)));
          visit(segments.low(at) < segments.high(at) ? gain : splat(kInf<T>));
        }
      }
    };
    SecondLeast<T> least;
    each_gain([&](Vec<T> gain) { least.see(gain); });
    const T usual = larger(expected, least.value()), most = std::numeric_limits<T>::max();
    const T ceiling = usual > 0 ? smaller<T>(kOutlier * usual, most) : most;
    Vec<T> number = {}, sum = {};
    each_gain([&](Vec<T> gain) {
      number += gain <= ceiling ? splat<T>(1) : Vec<T>{};
      sum += gain <= ceiling ? gain : Vec<T>{};
    });
    return total(sum) / larger(total(number), T(1));
  }

  // The size of a portfolio that no limit forces to hold anything.
  T suggested_size(T gain, T variance) const {
    Vec<T> logarithms = {};
    for (Index i = 0; i < count; i += W) logarithms += curves.log_weight(i);
    const T wanted = or_zero((gain + std::sqrt(total(logarithms) * variance)) / variance);
    if (wanted > 0 && (wanted < checks.allowed || checks.allowed == 0)) return wanted;
    return checks.allowed > 0 ? checks.allowed : 1;
  }
};

}  // namespace factorqp
