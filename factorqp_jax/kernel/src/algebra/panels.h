// A tall matrix with a row for each variable, stored so that a vector holds one
// column of neighbouring rows. Such a group of rows is a panel. Products then
// need no shuffles.
#pragma once

#include "algebra/prefetch.h"
#include "algebra/products.h"

namespace factorqp {

template <class T>
class Panels {
  static constexpr int W = kLanes<T>;
  // Sums go a tile of rows at a time, which stays in cache and keeps float32
  // rounding small.
  static constexpr Index kTile = 32 * W;
  // The most columns whose sums or coefficients fit in registers.
  static constexpr int kColumns = kSpecialised ? 12 : 3;
#if defined(__AVX512F__) || defined(__aarch64__)
  static constexpr int kBlock =
      4;  // the side of the largest Gram block whose sums fit in registers
#else
  static constexpr int kBlock = 3;
#endif

 public:
  Panels(Index rows, int most_columns)
      : data_(padded<T>(rows) * most_columns), packed_(kTile * most_columns), weights_(kTile) {}

  int width = 0;
  Prefetch ahead;

  // Column j of the panel that begins with row i.
  T* at(Index i, int j) const { return data_.at(i * width + j * W); }

  // Row i, whose entries are a vector apart.
  const T* row(Index i) const { return at(i & -W, 0) + (i & (W - 1)); }

  // Sets the first `count` columns of a panel. Each of `rows` is read in whole
  // vectors.
  void set_rows(Index i, const T* const (&rows)[W], int count) {
    T* const out = at(i, 0);
    for (int left = 0; left < count; left += W) {
      with_constant<4>((4 * (count - left) + W - 1) / W, [&](auto quarters) {
        constexpr int kUsed = (quarters * W + 3) / 4;
        Vec<T> block[W];
#pragma GCC unroll 16
        for (int r = 0; r < W; ++r) block[r] = load(rows[r] + left);
        transpose<T>(block);
#pragma GCC unroll 16
        for (int j = 0; j < kUsed; ++j) {
          if (left + j < count) store(out + (left + j) * W, block[j]);
        }
      });
    }
  }

  // out = M z on rows [first, last) and columns [left, right). `Absolute` takes
  // |M|.
  template <bool Absolute>
  void multiply(Index first, Index last, int left, int right, const T* z, T* out) {
    by_blocks(first, last, left, right, [=](Index top, Index bottom, int from, auto known) {
      constexpr int columns = known;
      Vec<T> held[columns];
#pragma GCC unroll 12
      for (int j = 0; j < columns; ++j) held[j] = splat(z[from + j]);
      by_panels(at(top, from), top, bottom, 2, [&](Index i, const T* panel) {
        Vec<T> sum = from > left ? load(out + i) : Vec<T>{};
#pragma GCC unroll 12
        for (int j = 0; j < columns; ++j)
          sum += held[j] * (Absolute ? magnitude(load(panel + j * W)) : load(panel + j * W));
        store(out + i, sum);
      });
    });
  }

  // out = Mᵀv on the first `count` rows and the columns from `left`.
  // `Absolute` takes |M| and |v|.
  template <bool Absolute>
  void total(Index count, int left, const T* v, T* out) {
    by_blocks(
        0, std::max<Index>(count, 1), left, width,
        [=](Index top, Index bottom, int from, auto known) {
          constexpr int columns = known;
          Vec<T> sums[columns] = {};
          by_panels(at(top, from), top, std::min(bottom, count), 2, [&](Index i, const T* panel) {
            const Vec<T> x = Absolute ? magnitude(load(v + i)) : load(v + i);
#pragma GCC unroll 12
            for (int j = 0; j < columns; ++j)
              sums[j] += x * (Absolute ? magnitude(load(panel + j * W)) : load(panel + j * W));
          });
          each_total<columns>(sums, [&](int j, Vec<T> part) {
            T* to = out + from + j;
            store(to, top ? load(to) + head<T>(columns - j, part) : part);
          });
        });
  }

  // The upper triangle of gram += Σ weights[i] Mᵢ Mᵢᵀ over the first `count`
  // rows. `index` lists the `used` weights that are not zero. If they are few,
  // their rows are packed together first.
  void add_gram(Index count, const T* weights, const int32_t* index, Index used, T* gram,
                Index stride) {
    if (used * (width + 2.5 * W) > count * width) {
      for (Index top = 0; top < count; top += kTile)
        add_tile(at(top, 0), weights + top, std::min(kTile, count - top), gram, stride);
      return;
    }
    const Index columns = width;
    for (; used > 0; used -= kTile, index += kTile) {
      const Index size = std::min(kTile, used);
      for (Index i = 0; i < size; i += W) {
        const T* rows[W];
        Vec<T> weight;
#pragma GCC unroll 16
        for (int r = 0; r < W; ++r) {
          const Index from = index[std::min(i + r, size - 1)];
          rows[r] = row(from);
          weight[r] = weights[from];
        }
        store(weights_.at(i), head<T>(size - i, weight));
        T* const out = packed_.at(i * columns);
        for (Index j = 0; j < columns * W; j += W) {
          Vec<T> column;
#pragma GCC unroll 16
          for (int r = 0; r < W; ++r) column[r] = rows[r][j];
          store(out + j, column);
        }
      }
      add_tile(packed_, weights_, size, gram, stride);
    }
  }

 private:
  template <class Visit>
  static void by_blocks(Index first, Index last, int left, int right, Visit visit) {
    for (Index top = first; top < last; top += kTile) {
      for (int from = left; from < right; from += kColumns) {
        with_constant<kColumns>(right - from, [&](auto columns) {
          visit(top, std::min(top + kTile, last), from, columns);
        });
      }
    }
  }

  template <class Visit>
  __attribute__((always_inline)) void by_panels(const T* panel, Index first, Index last, int lines,
                                                Visit visit) {
    Prefetch::Run fetch = ahead.take();
    const Index step = width * W;
    for (Index i = first; i < last; i += W, panel += step) {
      visit(i, panel);
      fetch.some(lines);
    }
    ahead.put_back(fetch);
  }

  // Calls visit(j, the totals of sums[j], sums[j + 1], ...) for each vector of
  // them.
  template <int Count, int First = 0, class Visit>
  __attribute__((always_inline)) static void each_total(Vec<T>* sums, Visit visit) {
    visit(First, totals<T, Count - First>(sums + First));
    if constexpr (First + W < Count) each_total<Count, First + W>(sums, visit);
  }

  void add_tile(const T* tile, const T* weights, Index count, T* gram, Index stride) {
    for (int left = 0; left < width; left += kBlock) {
      with_constant<kBlock>(width - left, [&](auto columns) {
        for (int top = 0; top < left; top += kBlock)
          add_block<kBlock, columns, false>(tile, weights, count, top, left, gram, stride);
        add_block<columns, columns, true>(tile, weights, count, left, left, gram, stride);
      });
    }
  }

  template <int Rows, int Columns, bool Triangle>
  void add_block(const T* tile, const T* weights, Index count, int top, int left, T* gram,
                 Index stride) {
    constexpr int kSums = Triangle ? Rows * (Rows + 1) / 2 : Rows * Columns;
    auto each_entry = [](auto visit) __attribute__((always_inline)) {
      int entry = 0;
#pragma GCC unroll 4
      for (int r = 0; r < Rows; ++r) {
#pragma GCC unroll 4
        for (int c = Triangle ? r : 0; c < Columns; ++c) visit(entry++, r, c);
      }
    };
    Vec<T> sums[kSums] = {};
    const Index apart = Triangle ? 0 : (left - top) * W;
    by_panels(tile + top * W, 0, count, 1, [&](Index i, const T* panel) {
      each_entry([&](int entry, int r, int c) {
        sums[entry] += load(panel + r * W) * (load(weights + i) * load(panel + apart + c * W));
      });
    });
    T block[padded<T>(kSums)];
    each_total<kSums>(sums, [&](int entry, Vec<T> part) { store(block + entry, part); });
    gram += top * stride + left;
    each_entry([&](int entry, int r, int c) { gram[r * stride + c] += block[entry]; });
  }

  Buffer<T> data_, packed_, weights_;
};

}  // namespace factorqp
