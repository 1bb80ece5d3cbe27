// A plan's Hessian, Σᵢ Gᵢ ⊗ MᵢMᵢᵀ: the twin of `Periods.hessian` in solver/xla/periods.py.
#pragma once

#include "plan/periods.h"
#include "solve/direction.h"

namespace factorqp {

template <class T>
class PlanHessian {
  using V = Vec<T>;
  static constexpr int W = kLanes<T>;

 public:
  SELDOM explicit PlanHessian(Periods<T>& periods)
      : periods_(periods),
        set_(periods.set),
        stride_(padded<T>(periods.count * set_.k)),
        diagonal_(periods.count, periods.n),
        backward_(periods.count, periods.n),
        moves_(periods.count, periods.n),
        block_(set_.k * set_.stride, 0),
        totals_(2 * set_.stride + 2 * W, 0) {}

  // Writes the upper triangle. springs_at(i) gives the springs of a vector of assets, in units of
  // `inverse`. Caps whose multipliers do not move are left as zeros.
  template <class SpringsAt>
  void write(SpringsAt springs_at, const T* inverse, const Table<T>& x, const Row<T>* rows,
             T* out) {
    out_ = out;
    std::fill_n(out, periods_.count * set_.k * stride_, 0);
    for (Index i = 0; i < periods_.n; i += W) {
      const Springs<T>& springs = springs_at(i);
      V own = {};
      for (int t = periods_.count; t-- > 0;) {
        const V share = springs.backward[t];
        own = springs.compliance[t] * (1 - share) + share * share * own;
        diagonal_.set(t, i, own * load(inverse + i));
        backward_.set(t, i, share);
      }
    }
    for (int t = 0; t < periods_.count; ++t) {
      write_blocks(t);
      for (int cap = set_.problem->linear; cap < set_.m; ++cap) {
        if (rows[t * set_.m + cap].moves) write_cap(t, cap, springs_at, inverse, x);
      }
    }
  }

 private:
  void put(int row, int column, T value) {
    out_[std::min(row, column) * stride_ + std::max(row, column)] = value;
  }

  // The blocks between period `last` and those up to it, without the caps.
  void write_blocks(int last) {
    const int size = set_.q + set_.problem->linear;
    T* weights = diagonal_[last];
    for (int t = last; t >= 0; --t) {
      for (Index i = 0; t < last && i < periods_.n; i += W) {
        // An entry this small changes nothing, and its products would be slow subnormal numbers.
        const V share = backward_.get(t, i);
        store(weights + i, share > Thresholds<T>::eps ? share * load(weights + i) : V{});
      }
      if (!set_.matrix.fresh_hessian(weights, block_)) return;
      for (int a = 0; a < size; ++a) {
        for (int b = a; b < size; ++b) {
          const T value = block_[a * set_.stride + b];
          put(periods_.place(t, a), periods_.place(last, b), value);
          put(periods_.place(t, b), periods_.place(last, a), value);
        }
      }
    }
  }

  // The column of one period's cap.
  template <class SpringsAt>
  void write_cap(int period, int cap, SpringsAt springs_at, const T* inverse, const Table<T>& x) {
    V held[kMostPeriods] = {}, traded[kMostPeriods] = {};
    for (Index i = 0; i < periods_.n; i += W) {
      auto trade_sign = [&](int t) { return sign_of<T>(x.get(t, i) - periods_.before(x, t, i)); };
      V forces[kMostPeriods], moves[kMostPeriods];
      std::fill_n(forces, periods_.count, V{});
      const bool is_leverage = cap == periods_.leverage;
      forces[period] = is_leverage ? sign_of<T>(x.get(period, i)) : trade_sign(period);
      if (!is_leverage && period) forces[period - 1] = -forces[period];
      springs_at(i).move(forces, moves);
      V before = {};
      for (int t = 0; t < periods_.count; ++t) {
        const V move = moves[t] * load(inverse + i);
        moves_.set(t, i, move);
        held[t] += sign_of<T>(x.get(t, i)) * move;
        traded[t] += trade_sign(t) * (move - std::exchange(before, move));
      }
    }
    const int q = set_.q, column = periods_.place(period, q + cap);
    T* whitened = totals_.at(set_.stride + W);
    for (int t = 0; t < periods_.count; ++t) {
      set_.matrix.totals(moves_[t], totals_);
      set_.matrix.cholesky.transposed_times(totals_, whitened);
      if (periods_.leverage >= 0) totals_[q + periods_.leverage] = total(held[t]);
      if (periods_.turnover >= 0) totals_[q + periods_.turnover] = total(traded[t]);
      for (int j = 0; j < set_.k; ++j)
        put(periods_.place(t, j), column, j < q ? whitened[j] : totals_[j]);
    }
  }

  Periods<T>& periods_;
  WorkingSet<T>& set_;
  const Index stride_;
  T* out_ = nullptr;
  Table<T> diagonal_, backward_, moves_;
  Buffer<T> block_, totals_;
};

}  // namespace factorqp
