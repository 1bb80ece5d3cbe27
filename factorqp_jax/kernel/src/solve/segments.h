// Costs that are linear on each side of a point: the twin of solver/segments.py, which explains
// them.
#pragma once

#include "algebra/stream.h"

namespace factorqp {

// The segments of the variables in a working set. An array with an entry for
// each part holds one segment after another, `span` apart.
template <class T>
class Segments {
  using V = Vec<T>;
  static constexpr int W = kLanes<T>;

 public:
  SELDOM explicit Segments(const Problem<T>& p)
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
  // first segment's.
  void cut(const Problem<T>& p, Members members) {
    const int kinks = count - 1;
    if (!kinks) return;
    for (int k = 0; k < kinks; ++k) {
      T* to = fields_.at(3 * k * span);
      members.gather(p.kinks[k].at, to);
      members.gather(p.kinks[k].above, to + span);
      members.gather(p.kinks[k].below, to + 2 * span);
    }
    V outside[2] = {};
    for (Index i = 0; i < members.count; i += W) {
      V point[2] = {}, above[2] = {}, below[2] = {};
      for (int k = 0; k < kinks; ++k) {
        const T* from = fields_.at(3 * k * span + i);
        point[k] = clip(load(from), load(lower() + i), load(upper() + i));
        above[k] = load(from + span);
        below[k] = load(from + 2 * span);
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
      outer += below + above;
      inner += between;
    }
    return {total(outer + inner), total(outer - inner)};
  }

  // Calls visit(i, at, Mᵢ·z) for each vector of parts, given the scores without
  // the caps.
  template <class Visit>
  __attribute__((always_inline)) void each_score(Index size, const T* common, const T* caps,
                                                 Visit visit) const {
    T outer = 0, inner = 0;
    for (size_t c = 0; c < capped_.size(); ++c) {
      outer += caps[c];
      inner += capped_[c] ? -caps[c] : caps[c];
    }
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
          inner[0] += ordered ? up : high(at) - part;
          inner[1] += ordered ? high(at) - part : up;
        }
      }
      store(x + i, clip(v, load(lower() + i), load(upper() + i)));
    }
    for (size_t c = 0; c < capped_.size(); ++c)
      used[c] = beyond[c] + total(outer + inner[capped_[c]]);
  }

 private:
  std::vector<int> capped_;  // the kink of each cap
  Buffer<T> middle_;         // the first kink's sign on the middle one of three segments
  Buffer<T> fields_;
};

}  // namespace factorqp
