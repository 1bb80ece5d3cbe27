// Random multiples from a table: the twin of `_in_jax` in ../../draws.py.
#pragma once

#include "engine.h"
#include "simd.h"

namespace factorqp {

// Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011) on the counters (0, i), with
// its two words joined by exclusive or. That is word i of `jax.random.bits`.
template <int Count>
inline void random_words(const uint32_t* key, uint32_t first, uint32_t* out) {
  constexpr int W = kLanes<uint32_t>, kTurns[] = {13, 15, 26, 6, 17, 29, 16, 24};
  const uint32_t keys[] = {key[0], key[1], key[0] ^ key[1] ^ 0x1BD11BDA};
  Vec<uint32_t> x[Count], y[Count];
#pragma GCC unroll 4
  for (int v = 0; v < Count; ++v)
    x[v] = splat(keys[0]), y[v] = lanes<uint32_t>() + (first + v * W + keys[1]);
#pragma GCC unroll 20
  for (uint32_t round = 0; round < 20; ++round) {
    const uint32_t turn = kTurns[round % 8], done = (round + 1) / 4;
#pragma GCC unroll 4
    for (int v = 0; v < Count; ++v) {
      x[v] += y[v], y[v] = (y[v] << turn | y[v] >> (32 - turn)) ^ x[v];
      if (round % 4 == 3) x[v] += keys[done % 3], y[v] += keys[(done + 1) % 3] + done;
    }
  }
#pragma GCC unroll 4
  for (int v = 0; v < Count; ++v) store(out + v * W, x[v] ^ y[v]);
}

template <class T>
void draw_multiples(const Draw<T>& given, T* out) {
  constexpr int kVectors = 4, kWords = kVectors * kLanes<uint32_t>, W = kLanes<T>;
  const T *base = given.base, *table = given.table;
  for (Index first = 0; first < given.size; first += 2 * kWords) {
    uint32_t words[kWords];
    random_words<kVectors>(given.key, first / 2, words);
    uint16_t halves[2 * kWords];
    __builtin_memcpy(halves, words, sizeof(words));
    const Index size = std::min<Index>(2 * kWords, given.size - first);
    Index i = 0;
    for (; i + W <= size; i += W)
      store(out + first + i, load(base + first + i) * pick(table, halves + i));
    for (; i < size; ++i) out[first + i] = base[first + i] * table[halves[i]];
  }
}

}  // namespace factorqp
