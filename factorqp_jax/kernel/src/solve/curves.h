// Smooth convex costs of one weight: the twin of solver/curves.py, which explains them.
#pragma once

#include "algebra/stream.h"

namespace factorqp {

// A part and its derivative by the unclipped weight.
template <class T>
struct Response {
  Vec<T> value, rate;
};

// The t > 0 with t² - b t - c = 0.
template <class V>
inline V positive_root(V b, V c) {
  const V sum = magnitude(b) + square_root(b * b + 4 * c);
  return b > 0 ? sum / 2 : 2 * c / sum;
}

// The cost of a curve that cannot be used with discrete limits, the only ones to ask for it.
template <class T>
inline Vec<T> no_cost() {
  return splat(std::numeric_limits<T>::quiet_NaN());
}

// A curve holds a vector of each of its fields in solver/curves.py, and has that
// file's methods.
template <class T>
struct Impact {
  using V = Vec<T>;
  V rate, centre;

  V cost(V v) const { return rate * magnitude(v - centre) * square_root(magnitude(v - centre)); }
  V slope(V v, V, V) const {
    const V size = T(1.5) * rate * square_root(magnitude(v - centre));
    return v < centre ? -size : size;
  }
  V curvature(V v, V, V) const {
    return v != centre ? T(0.75) * rate / square_root(magnitude(v - centre)) : V{};
  }
  Response<T> root(V unclipped, V scale, V, V) const {
    const V a = T(1.5) * rate * scale, gap = unclipped - centre;
    const V radical = square_root(a * a + 4 * magnitude(gap));
    const V u = 2 * magnitude(gap) / (a + radical);
    return {a > 0 ? centre + (gap < 0 ? -u : u) * u : unclipped,
            a > 0 ? 2 * u / radical : splat<T>(1)};
  }
  Mask<T> repels(V) const { return Mask<T>{}; }
  V far_slope(V) const { return rate > 0 ? splat(kInf<T>) : V{}; }
  V log_weight() const { return V{}; }
};

template <class T>
struct Logarithm {
  using V = Vec<T>;
  V weight, unused;

  V cost(V) const { return no_cost<T>(); }
  V slope(V v, V, V) const { return v != 0 ? -weight / v : V{}; }
  V curvature(V v, V, V) const { return v != 0 ? weight / v / v : V{}; }
  Response<T> root(V unclipped, V scale, V, V) const {
    const V s = weight * scale, v = positive_root(unclipped, s);
    return {s > 0 ? v : unclipped, s > 0 ? v / (2 * v - unclipped) : splat<T>(1)};
  }
  Mask<T> repels(V edge) const { return (weight > 0) & (edge <= 0); }
  V far_slope(V v) const { return slope(v, v, v); }
  V log_weight() const { return weight; }
};

template <class T>
struct Barrier {
  using V = Vec<T>;
  V weight, unused;

  V cost(V) const { return no_cost<T>(); }
  V slope(V v, V low, V high) const { return weight * (near(high - v) - near(v - low)); }
  V curvature(V v, V low, V high) const {
    return weight * near(high - v) * near(high - v) + weight * near(v - low) * near(v - low);
  }
  Response<T> root(V unclipped, V scale, V low, V high) const {
    const V s = weight * scale, width = high - low;
    const auto from_low = unclipped - low <= high - unclipped;
    const V a = from_low ? unclipped - low : high - unclipped;
    const auto smooth = (s > 0) & (low < high) & (magnitude(a) < kInf<T>);
    V t = {}, stiffness = {};
    if (!bits(smooth & (width < kInf<T>))) {
      t = positive_root(a, s);
    } else {
      for (int step = 0; step < kBarrierSteps; ++step) {
        const V far = 1 / (width - t), force = s * far, before = t;
        stiffness = force * far;
        const V shrink = 1 / (1 + stiffness);
        t = positive_root((a - force + stiffness * t) * shrink, s * shrink);
        // What the tangent left out is about this, and no more than that has
        // reached t.
        const V error = stiffness * far * (t - before) * (t - before);
        if (!bits(smooth & (error > Thresholds<T>::eps * (t + magnitude(a) + force)))) break;
      }
    }
    return {smooth ? (from_low ? low + t : high - t) : unclipped,
            smooth ? t * t / (t * t * (1 + stiffness) + s) : splat<T>(1)};
  }
  Mask<T> repels(V edge) const { return (weight > 0) & (magnitude(edge) < kInf<T>); }
  V far_slope(V) const { return V{}; }
  V log_weight() const { return V{}; }

 private:
  static V near(V distance) { return distance > 0 ? 1 / distance : V{}; }
};

// The curves of a problem, on the variables of a working set.
template <class T>
class Curves {
  using V = Vec<T>;

  template <class Visit>
  auto with(size_t c, Index i, Visit visit) const {
    const V first = load(fields_.at(2 * c * span_ + i)),
            second = load(fields_.at((2 * c + 1) * span_ + i));
    switch (kinds_[c]) {
      case CurveKind::kImpact:
        return visit(Impact<T>{first, second});
      case CurveKind::kLogarithm:
        return visit(Logarithm<T>{first, second});
      case CurveKind::kBarrier:
        return visit(Barrier<T>{first, second});
    }
    __builtin_unreachable();  // -Werror=switch sees to that
  }

  template <class Visit>
  V sum(size_t count, Index i, Visit visit) const {
    V result = {};
    for (size_t c = 0; c < count; ++c) result += with(c, i, visit);
    return result;
  }

 public:
  SELDOM explicit Curves(const Problem<T>& p)
      : span_(padded<T>(p.n)), fields_(2 * p.curves.size() * span_, 0) {
    for (const Curve<T>& curve : p.curves) kinds_.push_back(curve.kind);
  }

  bool empty() const { return kinds_.empty(); }

  void read(const Problem<T>& p, Members members) {
    for (size_t j = 0; j < 2 * kinds_.size(); ++j)
      members.gather(p.curves[j / 2].fields[j % 2], fields_.at(j * span_));
  }

  __attribute__((noinline)) V slope(Index i, V v, V low, V high, size_t skipped = 0) const {
    return sum(kinds_.size() - skipped, i, [&](auto curve) { return curve.slope(v, low, high); });
  }
  V cost(Index i, V v) const {
    return sum(kinds_.size(), i, [&](auto curve) { return curve.cost(v); });
  }
  V far_slope(Index i, V v) const {
    return sum(kinds_.size(), i, [&](auto curve) { return curve.far_slope(v); });
  }
  V log_weight(Index i) const {
    return sum(kinds_.size(), i, [&](auto curve) { return curve.log_weight(); });
  }
  Mask<T> repels(Index i, V edge) const {
    Mask<T> found = {};
    for (size_t c = 0; c < kinds_.size(); ++c)
      found |= with(c, i, [&](auto curve) { return curve.repels(edge); });
    return found;
  }

  // The root of all the curves together, not clipped.
  __attribute__((noinline)) Response<T> root(Index i, V unclipped, V scale, V low, V high) const {
    const size_t last = kinds_.size() - 1;
    Response<T> found = root_of(0, i, unclipped, scale, low, high);
    if (!last) return found;
    found = root_of(last, i, found.value, scale, low, high);
    for (int step = 0; step < kCurveSteps; ++step) {
      const V v = clip(found.value, low, high);
      const V stiffness =
          1 + scale * sum(last, i, [&](auto curve) { return curve.curvature(v, low, high); });
      const V force = v - unclipped + scale * slope(i, v, low, high, 1);
      found = root_of(last, i, v - force / stiffness, scale / stiffness, low, high);
      found.rate /= stiffness;
      if (!bits(magnitude(clip(found.value, low, high) - v) > Thresholds<T>::eps * magnitude(v)))
        break;
    }
    return found;
  }

 private:
  __attribute__((noinline)) Response<T> root_of(size_t c, Index i, V unclipped, V scale, V low,
                                                V high) const {
    return with(c, i, [&](auto curve) { return curve.root(unclipped, scale, low, high); });
  }

  const Index span_;
  std::vector<CurveKind> kinds_;
  Buffer<T> fields_;
};

}  // namespace factorqp
