// Convex costs of one weight: the twin of solver/terms.py, which explains them.
#pragma once

#include "algebra/simd.h"

namespace factorqp {

// A part and its derivative by the position.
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

// A curve holds a vector of each of its fields in solver/terms.py, and has that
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
  Response<T> root(V position, V scale, V, V) const {
    const V a = T(1.5) * rate * scale, gap = position - centre;
    const V radical = square_root(a * a + 4 * magnitude(gap));
    const V u = 2 * magnitude(gap) / (a + radical);
    return {a > 0 ? centre + (gap < 0 ? -u : u) * u : position,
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

  V slope(V v, V, V) const { return v != 0 ? -weight / v : V{}; }
  V curvature(V v, V, V) const { return v != 0 ? weight / v / v : V{}; }
  Response<T> root(V position, V scale, V, V) const {
    const V s = weight * scale, v = positive_root(position, s);
    return {s > 0 ? v : position, s > 0 ? v / (2 * v - position) : splat<T>(1)};
  }
  Mask<T> repels(V edge) const { return (weight > 0) & (edge <= 0); }
  V far_slope(V v) const { return slope(v, v, v); }
  V log_weight() const { return weight; }
};

template <class T>
struct Barrier {
  using V = Vec<T>;
  V weight, unused;

  V slope(V v, V low, V high) const { return weight * (near(high - v) - near(v - low)); }
  V curvature(V v, V low, V high) const {
    return weight * near(high - v) * near(high - v) + weight * near(v - low) * near(v - low);
  }
  Response<T> root(V position, V scale, V low, V high) const {
    const V s = weight * scale, width = high - low;
    const auto from_low = position - low <= high - position;
    const V a = from_low ? position - low : high - position;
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
    return {smooth ? (from_low ? low + t : high - t) : position,
            smooth ? t * t / (t * t * (1 + stiffness) + s) : splat<T>(1)};
  }
  Mask<T> repels(V edge) const { return (weight > 0) & (magnitude(edge) < kInf<T>); }
  V far_slope(V) const { return V{}; }
  V log_weight() const { return V{}; }

 private:
  static V near(V distance) { return distance > 0 ? 1 / distance : V{}; }
};

// The curves of a problem, on all of its weights in their own order.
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

  void read(const Problem<T>& p) {
    for (size_t j = 0; j < 2 * kinds_.size(); ++j)
      p.curves[j / 2].fields[j % 2].copy(p.n, fields_.at(j * span_));
  }

  __attribute__((noinline)) V slope(Index i, V v, V low, V high, size_t skipped = 0) const {
    return sum(kinds_.size() - skipped, i, [&](auto curve) { return curve.slope(v, low, high); });
  }
  // A problem in pieces has no curve but the impact.
  V cost(Index i, V v) const {
    return Impact<T>{load(fields_.at(i)), load(fields_.at(span_ + i))}.cost(v);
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
  __attribute__((noinline)) Response<T> root(Index i, V position, V scale, V low, V high) const {
    const size_t last = kinds_.size() - 1;
    Response<T> found = root_of(0, i, position, scale, low, high);
    if (!last) return found;
    found = root_of(last, i, found.value, scale, low, high);
    for (int step = 0; step < kCurveSteps; ++step) {
      const V v = clip(found.value, low, high);
      const V stiffness =
          1 + scale * sum(last, i, [&](auto curve) { return curve.curvature(v, low, high); });
      const V force = v - position + scale * slope(i, v, low, high, 1);
      found = root_of(last, i, v - force / stiffness, scale / stiffness, low, high);
      found.rate /= stiffness;
      if (!bits(magnitude(clip(found.value, low, high) - v) > Thresholds<T>::eps * magnitude(v)))
        break;
    }
    return found;
  }

 private:
  __attribute__((noinline)) Response<T> root_of(size_t c, Index i, V position, V scale, V low,
                                                V high) const {
    return with(c, i, [&](auto curve) { return curve.root(position, scale, low, high); });
  }

  const Index span_;
  std::vector<CurveKind> kinds_;
  Buffer<T> fields_;
};

// The stretches of the variables in a working set. An array with an entry for
// each part holds one stretch after another, `span` apart.
template <class T>
class Stretches {
  using V = Vec<T>;
  static constexpr int W = kLanes<T>;

 public:
  SELDOM explicit Stretches(const Problem<T>& p)
      : count(p.kinks.size() + 1),
        span(padded<T>(p.n) + 3 * W),  // not a multiple of the cache's stride
        edges(span * (count + 1)),
        gains(span * count),
        middle_(count == 3 ? span : 0),
        fields_(3 * p.kinks.size() * span, 0) {
    for (size_t k = 0; k < p.kinks.size(); ++k) {
      if (p.kinks[k].capped) capped_.push_back(k);
    }
  }

  const int count;
  const Index span;
  Buffer<T> edges;   // a part lies between edges[at] and edges[at + span]
  Buffer<T> gains;   // less the slope of the kinks' costs
  T beyond[2] = {};  // for each cap, Σ|x - at| from kinks outside the bounds

  T* lower() const { return edges; }
  T* upper() const { return edges.at(count * span); }
  V low(Index at) const { return load(edges.at(at)); }
  V high(Index at) const { return load(edges.at(at + span)); }

  // The kinks' costs at x. Also writes x - at for each cap.
  V cost(Index i, V x, V* moves) const {
    V sum = {};
    for (int k = 0; k < count - 1; ++k) {
      const T* from = fields_.at(3 * k * span + i);
      const V move = x - load(from);
      sum += move * (move > 0 ? load(from + span) : -load(from + 2 * span));
    }
    for (size_t c = 0; c < capped_.size(); ++c)
      moves[c] = x - load(fields_.at(3 * capped_[c] * span + i));
    return sum;
  }

  // Completes the edges and gains, given the bounds and the plain gains as the
  // first stretch's.
  void cut(const Problem<T>& p) {
    const int kinks = count - 1;
    if (!kinks) return;
    for (int k = 0; k < kinks; ++k) {
      T* to = fields_.at(3 * k * span);
      p.kinks[k].at.copy(p.n, to), p.kinks[k].above.copy(p.n, to + span);
      p.kinks[k].below.copy(p.n, to + 2 * span);
    }
    V outside[2] = {};
    for (Index i = 0; i < p.n; i += W) {
      V point[2] = {}, above[2] = {}, below[2] = {};
      for (int k = 0; k < kinks; ++k) {
        const T* from = fields_.at(3 * k * span + i);
        point[k] = clip(load(from), load(lower() + i), load(upper() + i));
        above[k] = load(from + span), below[k] = load(from + 2 * span);
        outside[k] += magnitude(point[k] - load(from));
      }
      const V gain = load(gains.at(i));
      const auto ordered = point[0] <= point[1];
      store(gains.at(i), gain + (below[0] + below[1]));
      store(gains.at(kinks * span + i), gain - (above[0] + above[1]));
      store(edges.at(span + i), kinks == 1 ? point[0] : smaller(point[0], point[1]));
      if (kinks == 1) continue;
      store(edges.at(2 * span + i), larger(point[0], point[1]));
      store(gains.at(span + i), gain - (ordered ? above[0] - below[1] : above[1] - below[0]));
      store(middle_.at(i), ordered ? splat<T>(1) : splat<T>(-1));
    }
    for (size_t c = 0; c < capped_.size(); ++c) beyond[c] = total(outside[capped_[c]]);
  }

  // Adds up the parts' weights in the Hessian: for each asset in `sums`, and a `span` further on
  // for each cap, with the parts' signs in its row. Returns the caps' own block of the Hessian,
  // as its diagonal entry and the one beside it.
  std::pair<T, T> weigh(Index size, const T* weights, T* sums) const {
    const Index span = this->span, caps = capped_.size(), last = (count - 1) * span;
    const T *middle = middle_, first_sign = caps && capped_[0] ? -1 : 1;
    V outer = {}, inner = {};
    for (Index i = 0; i < size; i += W) {
      const V below = load(weights + i), above = load(weights + last + i);
      const V between = last > span ? load(weights + span + i) : V{};
      const V leaning = last > span ? first_sign * load(middle + i) * between : V{};
      store(sums + i, below + between + above);
      if (caps > 0) store(sums + span + i, above - below + leaning);
      if (caps > 1) store(sums + 2 * span + i, above - below - leaning);
      outer += below + above, inner += between;
    }
    return {total(outer + inner), total(outer - inner)};
  }

  // Calls visit(i, at, Mᵢ·z) for each vector of parts, given the scores without
  // the caps.
  template <class Visit>
  __attribute__((always_inline)) void each_score(Index size, const T* common, const T* caps,
                                                 Visit visit) const {
    T outer = 0, inner = 0;
    for (size_t c = 0; c < capped_.size(); ++c)
      outer += caps[c], inner += capped_[c] ? -caps[c] : caps[c];
    const T* middle = middle_;
    for (int j = 0; j < count; ++j) {
      const bool between = j == 1 && count == 3;
      const V shift = splat(j ? outer : -outer);
      for (Index i = 0, at = j * span; i < size; i += W, at += W)
        visit(i, at, load(common + i) + (between ? inner * load(middle + i) : shift));
    }
  }

  // Writes the weights that the parts make, and how much of each cap they use.
  void join(Index size, const T* parts, T* x, T* used) const {
    V outer = {}, inner[2] = {};
    for (Index i = 0; i < size; i += W) {
      V v = load(parts + i);
      outer += high(i) - v;
      for (Index j = 1, at = span + i; j < count; ++j, at += span) {
        const V part = load(parts + at), up = part - low(at);
        v = v == low(at) ? part : v + up;
        if (j == count - 1) {
          outer += up;
        } else {
          const auto ordered = load(middle_.at(i)) > 0;
          inner[0] += ordered ? up : high(at) - part, inner[1] += ordered ? high(at) - part : up;
        }
      }
      store(x + i, clip(v, load(lower() + i), load(upper() + i)));
    }
    for (size_t c = 0; c < capped_.size(); ++c)
      used[c] = beyond[c] + total(outer + inner[capped_[c]]);
  }

 private:
  std::vector<int> capped_;  // the kink of each cap
  Buffer<T> middle_;         // the first kink's sign on the middle one of three stretches
  Buffer<T> fields_;
};

}  // namespace factorqp
