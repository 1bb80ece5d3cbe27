// The soft minimum over each weight's pieces: the twin of solver/pieces.py, which explains it.
#pragma once

#include "solve/working_set.h"

namespace factorqp {

// A weight's features are itself, and then its entry in each cap and each count.
template <class T>
class Pieces {
  using V = Vec<T>;
  static constexpr int W = kLanes<T>, kMostPieces = 5;
  static constexpr T kNegligible =
      25;  // in temperatures: a piece this far above the least has no share

 public:
  static constexpr int kMostFeatures = 5;

  SELDOM Pieces(WorkingSet<T>& set, Index n)
      : span(padded<T>(n) + 3 * W),
        means(n),
        weights(kMostFeatures * span),
        set_(set),
        ends_(2 * kMostPieces * span),
        points_(2 * span),
        charges_(2 * span),
        inverse_(n),
        best_(n),
        rate_(n),
        present_(n) {}

  const Index span;
  Buffer<T> means;    // of the weights
  Buffer<T> weights;  // in the Hessian: of the weight with each feature, `span` apart
  // Sums over the weights. The first two are for the features but the first.
  T totals[kMostFeatures], corner[kMostFeatures][kMostFeatures];
  T least, gross, softness, regret;

  void read(const Relaxation<T>& given) {
    const Index n = set_.count;
    counts_ = given.counts;
    caps_ = set_.m - set_.problem->linear - counts_;
    auto copy = [&](const T* from, T* to, T rest) {
      std::fill_n(std::copy_n(from, n, to), W, rest);
    };
    for (int j = 0; j < given.pieces; ++j) {
      copy(given.low + j * n, ends_.at(2 * j * span), j ? kInf<T> : 0);
      copy(given.high + j * n, ends_.at((2 * j + 1) * span), 0);
    }
    for (int c = 0; c < counts_; ++c) {
      copy(given.points + c * n, points_.at(c * span), 0);
      copy(given.charges + c * n, charges_.at(c * span), 0);
    }
    for (Index i = 0; i < n; i += W) {
      store(inverse_.at(i), head<T>(n - i, 1 / load(set_.diagonal.at(i))));
      present_[i] = 0;
      for (int j = 0; j < given.pieces; ++j)
        present_[i] |= (bits(load(ends_.at(2 * j * span + i)) < kInf<T>) != 0) << j;
    }
  }

  // Given B prices + Cᵀλ, and the multipliers of the caps and counts.
  void weigh(const T* scores, const T* duals, T tau) {
    find_best(scores, duals);
    with_constant<3>(caps_ + 1, [&](auto caps) {
      with_constant<2>(counts_, [&](auto counts) { mix<caps - 1, counts>(scores, duals, tau); });
    });
  }

 private:
  // The roots fall from one segment to the next, so the best weight is the greatest of them, each
  // cut off at the high end of its segment.
  void find_best(const T* scores, const T* caps) {
    const Segments<T>& segments = set_.segments;
    const T *inverses = inverse_, *gains = segments.gains;
    T *best = best_, *rate = rate_;
    const bool curved = !set_.curves.empty();
    segments.each_score(set_.count, scores, caps, [&](Index i, Index at, V score) {
      const V scale = load(inverses + i), high = segments.high(at);
      Response<T> found{(load(gains + at) - score) * scale, splat<T>(1)};
      if (curved) found = set_.curves.root(i, found.value, scale, segments.low(at), high);
      const V v = smaller(found.value, high), own = found.value < high ? found.rate * scale : V{};
      if (at == i) {
        store(best + i, v);
        return store(rate + i, own);
      }
      const auto higher = v > load(best + i);
      store(rate + i, higher ? own : load(rate + i));
      store(best + i, higher ? v : load(best + i));
    });
  }

  template <int Caps, int Counts>
  __attribute__((noinline)) void mix(const T* scores, const T* duals, T tau) {
    constexpr int F = 1 + Caps + Counts;
    const Index n = set_.count;
    const T coldness = 1 / tau, *plain = set_.problem->gain;
    const bool kinked = set_.segments.count > 1, curved = !set_.curves.empty();
    V sums[F] = {}, products[F][F] = {}, lowest = {}, sizes = {}, regrets = {}, odds = splat<T>(1);
    softness = 0;
    for (Index i = 0; i < n; i += W) {
      V gain = {};
      if (i + W <= n) gain = load(plain + i);
      for (int l = 0; i + W > n && i + l < n; ++l) gain[l] = plain[i + l];
      const V best = load(best_.at(i)), half = T(0.5) * load(set_.diagonal.at(i)),
              linear = load(scores + i) - gain;
      V values[kMostPieces], features[kMostPieces][F], moves[kMostPieces][Caps + 1],
          floor = splat(kInf<T>);
      Mask<T> free[kMostPieces];
      int used = 0;
      for (unsigned left = present_[i]; left; left &= left - 1, ++used) {
        const int j = __builtin_ctz(left);
        const V low = load(ends_.at(2 * j * span + i)),
                high = load(ends_.at((2 * j + 1) * span + i));
        const V x = features[used][0] = low < kInf<T> ? clip(best, low, high) : V{};
        V value = (half * x + linear) * x;
        if (kinked) value += set_.segments.cost(i, x, moves[used]);
        if (curved) value += set_.curves.cost(i, x);
#pragma GCC unroll 2
        for (int c = 0; c < Caps; ++c)
          value += duals[c] * (features[used][1 + c] = magnitude(moves[used][c]));
#pragma GCC unroll 2
        for (int c = 0; c < Counts; ++c) {
          const V counted = j >= Counts                              ? splat<T>(1)
                            : high != load(points_.at(c * span + i)) ? splat<T>(1)
                                                                     : V{};
          value += (duals[Caps + c] + load(charges_.at(c * span + i))) * counted;
          features[used][1 + Caps + c] = counted;
        }
        floor = smaller(floor, values[used] = low < kInf<T> ? value : splat(kInf<T>));
        free[used] = (low < best) & (best < high);
      }
      lowest += floor;
      sizes += magnitude(floor);

      V shares[kMostPieces], total = {}, mean[F] = {}, expected = {};
      for (int j = 0; j < used; ++j) {
        const V above = (values[j] - floor) * coldness;
        const auto mixed = (above > 0) & (above < kNegligible);
        shares[j] = above == 0 ? splat<T>(1) : V{};
        if (bits(mixed)) {
          shares[j] = mixed ? exponential<T>(-smaller(above, splat(kNegligible))) : shares[j];
          expected += mixed ? shares[j] * above : V{};
        }
        total += shares[j];
#pragma GCC unroll 5
        for (int a = 0; a < F; ++a) mean[a] += shares[j] * features[j][a];
      }
      const bool mixed = bits(total != 1);
      V scale = splat<T>(1), cross[F] = {};
      if (mixed) {
        scale = 1 / total;
        regrets += expected * scale;
        odds *= total;
        if (bits(odds > T(1e30))) {
          softness += logarithm(odds);
          odds = splat<T>(1);
        }
      }
#pragma GCC unroll 5
      for (int a = 0; a < F; ++a) sums[a] += mean[a] *= scale;
      for (int j = 0; j < used; ++j) {
        const V share = shares[j] * scale, rate = free[j] ? share * load(rate_.at(i)) : V{};
        V slopes[Caps + 1] = {splat<T>(1)};
#pragma GCC unroll 2
        for (int c = 0; c < Caps; ++c) slopes[1 + c] = moves[j][c] > 0 ? splat<T>(1) : splat<T>(-1);
        add_products<Caps + 1>(rate, slopes, cross, products);
        if (!mixed) continue;
#pragma GCC unroll 5
        for (int a = 0; a < F; ++a) features[j][a] -= mean[a];
        add_products<F>(share * coldness, features[j], cross, products);
      }
      store(means.at(i), mean[0]);
#pragma GCC unroll 5
      for (int a = 0; a < F; ++a) store(weights.at(a * span + i), cross[a]);
    }
    least = factorqp::total(lowest);
    gross = factorqp::total(sizes);
    regret = tau * factorqp::total(regrets);
    softness = tau * (softness + logarithm(odds));
    for (int a = 1; a < F; ++a) {
      totals[a - 1] = factorqp::total(sums[a]);
      for (int b = a; b < F; ++b) corner[a - 1][b - 1] = factorqp::total(products[a][b]);
    }
  }

  // Adds the upper triangle of weight·v vᵀ: its first row to `cross`, and the rest to `products`.
  template <int Size, int F>
  __attribute__((always_inline)) static void add_products(V weight, const V* v, V* cross,
                                                          V (&products)[F][F]) {
#pragma GCC unroll 5
    for (int b = 0; b < Size; ++b) {
      cross[b] += weight * v[b] * v[0];
#pragma GCC unroll 5
      for (int a = 1; a <= b; ++a) products[a][b] += weight * v[b] * v[a];
    }
  }

  static T logarithm(V product) {
    T sum = 0;
    for (int l = 0; l < W; ++l) sum += std::log(product[l]);
    return sum;
  }

  WorkingSet<T>& set_;
  int caps_ = 0, counts_ = 0;
  Buffer<T> ends_, points_, charges_, inverse_, best_, rate_;
  Buffer<uint8_t>
      present_;  // for each vector of weights, a bit for each piece that any of them has
};

}  // namespace factorqp
