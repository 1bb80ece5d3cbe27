// The numbers that JAX would draw from a key: the twins of the routines in draws.py.
#pragma once

#include "ffi/routines.h"
#include "sampling/quantile.h"

namespace factorqp {

// Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), on the counters (0, first),
// (0, first + 1) and so on.
struct Threefry {
  static constexpr int W = kLanes<uint32_t>, kVectors = 4, kCount = kVectors * W;

  uint32_t high[kCount], low[kCount];

  __attribute__((noinline)) Threefry(const uint32_t* key, uint32_t first) {
    constexpr int kTurns[] = {13, 15, 26, 6, 17, 29, 16, 24};
    const uint32_t keys[] = {key[0], key[1], key[0] ^ key[1] ^ 0x1BD11BDA};
    Vec<uint32_t> x[kVectors], y[kVectors];
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) {
      x[v] = splat(keys[0]);
      y[v] = lanes<uint32_t>() + (first + v * W + keys[1]);
    }
#pragma GCC unroll 20
    for (uint32_t round = 0; round < 20; ++round) {
      const uint32_t turn = kTurns[round % 8], done = (round + 1) / 4;
#pragma GCC unroll 4
      for (int v = 0; v < kVectors; ++v) {
        x[v] += y[v];
        y[v] = (y[v] << turn | y[v] >> (32 - turn)) ^ x[v];
        if (round % 4 == 3) {
          x[v] += keys[done % 3];
          y[v] += keys[(done + 1) % 3] + done;
        }
      }
    }
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) {
      store(high + v * W, x[v]);
      store(low + v * W, y[v]);
    }
  }

  // As `jax.random.bits` makes them.
  uint32_t bits32(int i) const { return high[i] ^ low[i]; }
  uint64_t bits64(int i) const { return uint64_t(high[i]) << 32 | low[i]; }
};

template <class T>
void draw_multiples(const Draw<T>& given, T* out) {
  constexpr int kCount = 2 * Threefry::kCount, W = kLanes<T>;
  const T *base = given.base, *table = given.table;
  for (Index first = 0; first < given.size; first += kCount) {
    const Threefry random(given.key, first / 2);
    uint32_t words[Threefry::kCount];
    for (int i = 0; i < Threefry::kCount; ++i) words[i] = random.bits32(i);
    uint16_t halves[kCount];
    __builtin_memcpy(halves, words, sizeof(words));
    const Index size = std::min<Index>(kCount, given.size - first);
    Index i = 0;
    for (; i + W <= size; i += W)
      store(out + first + i, load(base + first + i) * pick(table, halves + i));
    for (; i < size; ++i) out[first + i] = base[first + i] * table[halves[i]];
  }
}

// JAX puts random bits in the fraction of a float from 1 to 2, and stretches that range to begin at
// the first float above -1 and end below 1. Half of the result is a probability less a half.
template <class T>
void draw_normals(const uint32_t* key, Index size, T* out) {
  constexpr int kCount = Threefry::kCount;
  for (Index first = 0; first < size; first += kCount) {
    const Threefry random(key, first);
    double offsets[kCount], normals[kCount];
    for (int i = 0; i < kCount; ++i) {
      const uint64_t fraction =
          sizeof(T) == 8 ? random.bits64(i) >> 12 : uint64_t(random.bits32(i) >> 9) << 29;
      const uint64_t word = fraction | uint64_t(1023) << 52;
      double uniform;
      __builtin_memcpy(&uniform, &word, sizeof(word));
      offsets[i] = (uniform - 1.5) + Thresholds<T>::eps / 4;
    }
    const int count = std::min<Index>(kCount, size - first);
    normal_quantiles<kCount>(offsets, count, normals);
    std::copy_n(normals, count, out + first);
  }
}

}  // namespace factorqp
