// A fast path for a batch that shares B: pricing on a copy of B that is rounded to 16 bits.
//
// Pricing asks only which variables may want to move. So B z with a bound on its error will do, and
// that reads a quarter of the bytes. A variable within that bound joins the working set, where the
// certificate judges it in full precision.
#pragma once

#include <memory>

#include "ffi/routines.h"
#include "solve/working_set.h"

namespace factorqp {

template <class T>
class RoundedLoadings {
  static constexpr int L = kLanes<float>;
  static constexpr int kGroup = 4;         // vectors that are summed side by side
  static constexpr double kSteps = 32766;  // from the middle of a column's range to each end

 public:
  static constexpr int kRows = kGroup * L;
  using Marks = uint64_t;  // a bit for each of those

  // Columns are numbered as B's are stored: the dense ones, and then the sparse ones.
  SELDOM RoundedLoadings(const Layout<T>& layout, Index n)
      : n_(n),
        dense_(layout.dense),
        sparse_(layout.stored - layout.width),
        depth_(layout.slots.depth),
        ranges_(ranges_of(layout, n)),
        varying_(varying_of(ranges_, dense_)),
        pairs_((varying_.size() + 1) / 2),
        words_((n + kRows) * (pairs_ + depth_), 0),
        weights_(2 * pairs_ + sparse_, 0) {
    for (Index i = 0; i < n; ++i) {
      int32_t* word = words_.at(i / kRows * kRows * (pairs_ + depth_) + i % kRows);
      auto steps = [&, row = layout.loadings + i * dense_](size_t e) {
        return e < varying_.size() ? ranges_[varying_[e]].steps(row[varying_[e]]) : 0;
      };
      for (int e = 0; e < 2 * pairs_; e += 2, word += kRows)
        *word = join(steps(e), std::lrint(steps(e + 1)));
      for (int slot = 0; slot < depth_; ++slot, word += kRows) {
        const auto [place, value] = layout.slots.entry(i, slot);
        *word = join(ranges_[dense_ + place - layout.width].steps(value), place - layout.width);
      }
    }
  }

  // Marks each i for which Bᵢ·z + common + own[i] is negative, too near zero to tell, or NaN. z is
  // given for the dense and the sparse columns, and `own` may be null.
  void mark_negative(const T* dense, const T* sparse, T common, const T* own, Marks* marks) {
    auto span = [&](int j) {
      return (j < dense_ ? dense[j] : sparse[j - dense_]) * ranges_[j].half;
    };
    double middle = common, reach = 0, longest = 0;
    for (int j = 0; j < dense_; ++j) {
      middle += dense[j] * ranges_[j].middle;
      reach += std::abs(span(j));
    }
    for (int j = 0; j < sparse_; ++j) longest = larger(longest, std::abs(span(dense_ + j)));
    // At this scale the rounded part of each sum is within ±1, whatever the problem's units.
    const double scale =
        1 / larger<double>(reach + depth_ * longest, std::numeric_limits<T>::min());
    auto weight = [&](int j) { return span(j) * scale * (1 / (kSteps * 0x1p16)); };
    std::transform(varying_.begin(), varying_.end(), weights_.at(), weight);
    for (int j = 0; j < sparse_; ++j) weights_[2 * pairs_ + j] = weight(dense_ + j);
    // Half a step for each entry, and float32's rounding of each product and sum.
    const float error = 0.5 / kSteps + (2 * pairs_ + depth_ + 8) * 0x1p-22;
    mark_within(error, middle, own, scale, marks);
  }

 private:
  struct Range {
    double middle = 0, half = 0;
    double steps(double x) const { return half > 0 ? (x - middle) / half * kSteps : 0; }
  };

  // A sparse column's range is centred on zero, so that its zeros add nothing.
  static std::vector<Range> ranges_of(const Layout<T>& layout, Index n) {
    const int dense = layout.dense;
    std::vector<Range> ranges(dense + layout.stored - layout.width);
    std::vector<T> low(layout.loadings, layout.loadings + dense), high = low;
    for (Index i = 0; i < n; ++i) {
      const T* row = layout.loadings + i * dense;
      for (int j = 0; j < dense; ++j) {
        low[j] = smaller(low[j], row[j]);
        high[j] = larger(high[j], row[j]);
      }
      for (int slot = 0; slot < layout.slots.depth; ++slot) {
        const auto [place, value] = layout.slots.entry(i, slot);
        double& half = ranges[dense + place - layout.width].half;
        half = larger<double>(half, std::abs(value));
      }
    }
    for (int j = 0; j < dense; ++j) {
      const double middle = low[j] / 2. + high[j] / 2.;
      ranges[j] = {middle, larger(high[j] - middle, middle - low[j])};
    }
    return ranges;
  }

  static std::vector<int> varying_of(const std::vector<Range>& ranges, int dense) {
    std::vector<int> columns;
    for (int j = 0; j < dense; ++j) {
      if (ranges[j].half > 0) columns.push_back(j);
    }
    return columns;
  }

  // The word that ends in `low` and, read as a whole, is nearest to 2¹⁶ `high`. So neither half
  // needs a mask.
  static int32_t join(double high, long low) {
    const int32_t ending = low & 0xffff;
    return std::lrint(high - ending * 0x1p-16) * 0x10000 + ending;
  }

  void mark_within(float limit, T common, const T* own, T scale, Marks* marks) const {
    const int32_t* words = words_;
    const float *weights = weights_, *table = weights + 2 * pairs_;
    const int sparse = sparse_, depth = depth_;
    auto real = [](auto x) { return __builtin_convertvector(Vec<int32_t>(x), Vec<float>); };
    for (Index i = 0, n = n_; i < n; i += kRows) {
      Vec<float> sums[kGroup];
#pragma GCC unroll 4
      for (int g = 0; g < kGroup; ++g) {
        auto start = [=](int l) { return scale * (common + load(own + i + g * L + l)); };
        sums[g] = own ? narrowed<T>(start) : splat<float>(scale * common);
      }
      for (const float* pair = weights; pair < table; pair += 2, words += kRows) {
#pragma GCC unroll 4
        for (int g = 0; g < kGroup; ++g) {
          const auto both = Vec<uint32_t>(load(words + g * L));
          sums[g] += pair[0] * real(both);
          sums[g] += pair[1] * real(both << 16);
        }
      }
      for (int slot = 0; slot < depth; ++slot, words += kRows) {
#pragma GCC unroll 4
        for (int g = 0; g < kGroup; ++g) {
          const Vec<int32_t> both = load(words + g * L);
          sums[g] += real(both) * look_up(table, sparse, both & 0xffff);
        }
      }
      Marks clear = 0;
#pragma GCC unroll 4
      for (int g = 0; g < kGroup; ++g) clear |= Marks(bits(sums[g] > limit)) << g * L;
      *marks++ = ~clear & ~Marks(0) >> (64 - std::min<Index>(kRows, n - i));
    }
  }

  const Index n_;
  const int dense_, sparse_, depth_;
  const std::vector<Range> ranges_;
  const std::vector<int> varying_;  // the dense columns that are not constant
  const int pairs_;
  // A word holds two of a row's dense entries, or a slot's value and its column. They lie a group
  // of rows at a time, and within that by columns.
  Buffer<int32_t> words_;
  Buffer<float> weights_;  // of the varying columns, and then of the sparse ones
};

// Prices a working set outside which every variable is at a lower bound of zero.
template <class T>
class Screen {
  static constexpr int kRows = RoundedLoadings<T>::kRows;
  using Marks = typename RoundedLoadings<T>::Marks;

 public:
  SELDOM Screen(WorkingSet<T>& set, Index n) : set_(set), n_(n), own_(n, 0), marks_(n / kRows) {}

  // Lists, after the set's own variables, those that may want to move at z. Returns how many.
  Index list(const T* z) {
    mark(z);
    int32_t* const source = set_.source;
    const T* upper = set_.problem->upper;
    Marks* const marks = marks_;
    const Index first = set_.count;
    for (Index e = 0; e < first; ++e) {
      const uint32_t i = source[e];
      marks[i / kRows] &= ~(Marks(1) << i % kRows);
    }
    Index last = first;
    for (Index top = 0; top < n_; top += kRows) {
      for (Marks rest = marks[top / kRows]; rest; rest &= rest - 1) {
        const Index i = top + __builtin_ctzll(rest);
        if (upper[i] > 0) source[last++] = i;
      }
    }
    return last - first;
  }

 private:
  void mark(const T* z) {
    const Layout<T>& layout = set_.matrix.layout;
    if (std::exchange(source_, set_.problem->loadings) != set_.problem->loadings) {
      rounded_ = std::make_unique<RoundedLoadings<T>>(layout, n_);
      ++screens_built;
    }
    const T* coefficients = set_.matrix.coefficients(set_.matrix.prices(z), z + set_.q);
    // The gain and the rows that B lacks add one number to all scores, or else one to each.
    T common = 0;
    bool uniform = true;
    auto add_term = [&](T multiple, Stream<T> term) {
      if (!term.mask || multiple == 0) {
        common += multiple * *term.data;
        return;
      }
      if (std::exchange(uniform, false)) std::fill_n(own_.at(), n_, 0);
      add_exactly(multiple, term.data, n_, own_.at());
    };
    add_term(-1, set_.checks.gain);
    for (size_t j = 0; j < layout.own.size(); ++j)
      add_term(coefficients[layout.dense + j], set_.checks.row(layout.own[j]));
    rounded_->mark_negative(coefficients, coefficients + layout.width, common,
                            uniform ? nullptr : own_.at(), marks_);
  }

  WorkingSet<T>& set_;
  const Index n_;
  std::unique_ptr<RoundedLoadings<T>> rounded_;
  const T* source_ = nullptr;  // the B that `rounded_` was made from
  Buffer<T> own_;
  Buffer<Marks> marks_;
};

}  // namespace factorqp
