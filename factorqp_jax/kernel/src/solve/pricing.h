// Finds the variables outside the working set that want to move, and lists those that should join.
#pragma once

#include <memory>

#include "solve/screen.h"
#include "solve/working_set.h"

namespace factorqp {

template <class T>
class Pricing {
  static constexpr int W = kLanes<T>, kRows = Screen<T>::kRows;
  using Marks = typename Screen<T>::Marks;

 public:
  SELDOM Pricing(WorkingSet<T>& set, Index n)
      : set_(set), n_(n), scores_(n, 0), margin_(n), prices_(set.stride, 0), marks_(n / kRows) {}

  // Finds how firmly z holds each variable outside the set at its bound: a negative margin means
  // that it wants to move. `Place` first chooses that bound. Returns whether all is finite.
  template <bool Place>
  bool price(const T* z, T* __restrict values) {
    const Problem<T>& p = *set_.problem;
    T* __restrict scores = scores_, * __restrict margin = margin_;
    const Layout<T>& layout = set_.matrix.layout;
    const T* coefficients = coefficients_of(z);
    for (int j = 0; j < layout.dense; j += W)
      store(prices_.at(j), head<T>(layout.dense - j, load(coefficients + j)));
    Prefetch none, &ahead = Place ? none : set_.matrix.ahead();
    multiply_rows<T>(layout.loadings, layout.dense, n_, prices_, scores, ahead);
    layout.slots.template add_product<false>(0, n_, coefficients, scores);
    // The first row of its own, usually the budget, is added in the loop below.
    const std::vector<int>& own = layout.own;
    for (size_t j = 1; j < own.size(); ++j) add(coefficients[layout.dense + j], p.rows[own[j]]);
    const T aversion = set_.aversion, dual = own.empty() ? 0 : coefficients[layout.dense];
    const T *specific = p.specific_var, *ridge = p.ridge;
    const Checks<T>& checks = set_.checks;
    const Stream<T> gain = checks.gain, lower = checks.lower, upper = checks.upper,
                    row = checks.row(own.empty() ? 0 : own[0]);
    const Vec<T> inf = splat(kInf<T>);
    Vec<T> check = {}, largest = {};
    Prefetch::Run fetch = set_.matrix.ahead().take();
    auto each_slope = [&, n = n_](auto firmness) {
      auto at = [&](Index i) {
        fetch.some(1);
        const Vec<T> slope = load(scores + i) + dual * row.from(i) - gain.from(i);
        check += slope * 0, largest = larger(firmness(i, slope), largest);
      };
      for (Index i = 0; i + W < n; i += W) at(i);
      at(n - W);
    };
    if (checks.plain()) {
      if (Place) std::fill_n(values, n_, 0);
      each_slope([=](Index i, Vec<T> slope) { return store(margin + i, slope), slope; });
    } else {
      each_slope([=](Index i, Vec<T> slope) {
        const Vec<T> diagonal =
            aversion * load(specific + i) + (ridge ? load(ridge + i) : Vec<T>{});
        const Vec<T> low = lower.from(i), high = upper.from(i);
        // An infinite bound holds nothing. With a zero diagonal it gives NaN,
        // which `larger` drops.
        const Vec<T> at_low = larger(slope + diagonal * low, -inf),
                     at_high = larger(-slope - diagonal * high, -inf);
        const auto is_low = Place ? at_low >= at_high : load(values + i) == low;
        if (Place) store(values + i, is_low ? low : high);
        const Vec<T> firmness = is_low ? at_low : at_high;
        store(margin + i, low == high ? inf : firmness);
        return firmness;
      });
    }
    set_.matrix.ahead().put_back(fetch);
    firmest_ = greatest(largest);
    for (Index i = 0; i < set_.count; ++i)
      margin[set_.source[i]] = kInf<T>, values[set_.source[i]] = 0;
    std::fill_n(margin + n_, W, kInf<T>);
    return total(check) == 0;
  }

  // These three follow `price`.
  T margin(Index i) const { return margin_[i]; }

  Index count_within(T limit) const {
    decltype(Vec<T>{} > 0) count = {};
    const T* margin = margin_;
    Prefetch::Run fetch = set_.matrix.ahead().take();
#pragma GCC unroll 8
    for (Index i = 0; i < n_; i += W) {
      count -= load(margin + i) <= limit;
      if (i % (2 * W) == 0) fetch.some(1);
    }
    set_.matrix.ahead().put_back(fetch);
    return total(count);
  }

  // Lists about `wanted` variables after those of the set, the least firmly held. Returns how many.
  Index list(Index wanted, Index eager) {
    const T limit = threshold(wanted, eager), *margin = margin_;
    return list_where<T>(n_, set_.source.at(set_.count),
                         [=](Index i) { return load(margin + i) <= limit; });
  }

  // In place of all those, for a B that is shared and with every variable outside at a lower bound
  // of zero: lists the ones that may want to move. Returns how many.
  Index screen(const T* z) {
    const Problem<T>& p = *set_.problem;
    const Layout<T>& layout = set_.matrix.layout;
    if (std::exchange(screened_, p.loadings) != p.loadings)
      screen_ = std::make_unique<Screen<T>>(layout, n_);
    const T* coefficients = coefficients_of(z);
    T common = 0;
    bool uniform = true;
    auto add_term = [&](T multiple, Stream<T> term) {
      if (!term.mask || multiple == 0) return void(common += multiple * *term.data);
      if (std::exchange(uniform, false)) std::fill_n(scores_.at(), n_, 0);
      add(multiple, term.data);
    };
    add_term(-1, set_.checks.gain);
    for (size_t j = 0; j < layout.own.size(); ++j)
      add_term(coefficients[layout.dense + j], set_.checks.row(layout.own[j]));
    Marks* const marks = marks_;
    screen_->mark_negative(coefficients, coefficients + layout.width, common,
                           uniform ? nullptr : scores_.at(), marks, set_.matrix.ahead());

    int32_t* const source = set_.source;
    const Index first = set_.count;
    for (Index e = 0; e < first; ++e) {
      const uint32_t i = source[e];
      marks[i / kRows] &= ~(Marks(1) << i % kRows);
    }
    Index last = first;
    for (Index top = 0; top < n_; top += kRows) {
      for (Marks rest = marks[top / kRows]; rest; rest &= rest - 1) {
        const Index i = top + __builtin_ctzll(rest);
        if (p.upper[i] > 0) source[last++] = i;
      }
    }
    return last - first;
  }

 private:
  const T* coefficients_of(const T* z) {
    return set_.matrix.coefficients(set_.matrix.prices(z), z + set_.q);
  }

  void add(T multiple, const T* __restrict term) {
    T* __restrict scores = scores_;
    if (multiple == 0) return;
    for (Index i = 0, n = n_; i < n; ++i) scores[i] += multiple * term[i];
  }

  // A margin, not negative, that about `wanted` variables are within, given how
  // many are below 0.
  T threshold(Index wanted, Index below) const {
    T low = 0, high = firmest_;
    Index above = n_;
    if (below >= wanted) return low;
    for (int trial = 0; trial < 12 && wanted < above && above > wanted * 1.2; ++trial) {
      const T share = clip<T>(T(wanted - below) / (above - below), 0.1, 0.9),
              middle = low + share * (high - low);
      const Index count = count_within(middle);
      if (count >= wanted * 0.85)
        high = middle, above = count;
      else
        low = middle, below = count;
    }
    return high;
  }

  WorkingSet<T>& set_;
  const Index n_;
  Buffer<T> scores_, margin_, prices_;
  T firmest_ = 0;  // no finite margin is larger
  std::unique_ptr<Screen<T>> screen_;
  const T* screened_ = nullptr;  // the B that it was made from
  Buffer<Marks> marks_;
};

}  // namespace factorqp
