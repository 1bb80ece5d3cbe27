// The XLA FFI handlers. `call` in __init__.py lists the operands in the order
// read here.
#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "engine.h"
#include "parallel.h"
#include "xla/ffi/api/ffi.h"

namespace factorqp {
namespace {

namespace ffi = xla::ffi;

// An operand or result. Its first `rank` axes are the batch's, with size 1
// where it is shared.
class Operand {
 public:
  SELDOM Operand(const ffi::AnyBuffer& buffer, int rank) : data_(buffer.untyped_data()) {
    const auto dims = buffer.dimensions();
    lead.assign(dims.begin(), dims.begin() + rank);
    core.assign(dims.begin() + rank, dims.end());
    for (Index size : core) size_ *= size;
  }

  std::vector<Index> lead, core;

  // The data of the scenario at `position` in the batch, or null for an absent
  // (empty) operand.
  template <class T>
  T* at(const std::vector<Index>& position) const {
    Index offset = 0;
    for (size_t axis = 0; axis < lead.size(); ++axis)
      offset = offset * lead[axis] + (lead[axis] > 1 ? position[axis] : 0);
    return size_ ? static_cast<T*>(data_) + offset * size_ : nullptr;
  }

 private:
  void* data_;
  Index size_ = 1;
};

enum {
  kLoadings,
  kFactorCov,
  kSpecificVar,
  kAversion,
  kRidge,
  kGain,
  kOffset,
  kLower,
  kUpper,
  kRowLower,
  kRowUpper,
  kRows
};

struct Batch {
  SELDOM Batch(ffi::RemainingArgs args, ffi::RemainingRets rets, int rank, int blocks,
               ffi::Span<const int32_t> capped, ffi::Span<const int32_t> kinds)
      : capped(capped),
        kinds(kinds),
        terms(kRows + blocks),
        given(terms + 3 * capped.size() + 2 * kinds.size()) {
    for (size_t i = 0; i < args.size(); ++i) in.emplace_back(*args.get<ffi::AnyBuffer>(i), rank);
    for (size_t i = 0; i < rets.size(); ++i) out.emplace_back(**rets.get<ffi::AnyBuffer>(i), rank);
    for (Index size : out[0].lead) count *= size;
  }

  void locate(Index scenario, std::vector<Index>& position) const {
    position.resize(out[0].lead.size());
    for (size_t axis = position.size(); axis-- > 0; scenario /= out[0].lead[axis])
      position[axis] = scenario % out[0].lead[axis];
  }

  template <class T>
  void read(const std::vector<Index>& position, Problem<T>& p) const {
    auto get = [&](int i) { return in[i].at<const T>(position); };
    p.n = in[kLoadings].core[0], p.q = in[kLoadings].core[1], p.m = in[kRowLower].core[0];
    p.dense = in[kFactorCov].core.size() == 2;
    p.loadings = get(kLoadings), p.factor_cov = get(kFactorCov), p.specific_var = get(kSpecificVar);
    p.aversion = *get(kAversion), p.ridge = get(kRidge), p.gain = get(kGain),
    p.offset = get(kOffset);
    p.lower = get(kLower), p.upper = get(kUpper), p.row_lower = get(kRowLower),
    p.row_upper = get(kRowUpper);
    p.rows.clear();
    for (int block = kRows; block < terms; ++block) {
      for (Index j = 0; j < in[block].core[0]; ++j) p.rows.push_back(get(block) + j * p.n);
    }
    p.linear = p.rows.size();
    int next = terms;
    auto field = [&] { return ++next, Field<T>{get(next - 1), in[next - 1].core[0]}; };
    p.kinks.clear(), p.curves.clear();
    for (int32_t has_cap : capped) p.kinks.push_back({field(), field(), field(), has_cap != 0});
    for (int32_t kind : kinds) p.curves.push_back({kind, {field(), field()}});
  }

  std::vector<Operand> in, out;
  const ffi::Span<const int32_t> capped,
      kinds;               // for each kink, and for each curve
  const int terms, given;  // the first operand of the terms, and the first after
                           // the problem's
  Index count = 1;
};

template <class T>
Point<T> point(const Operand* from, const std::vector<Index>& at) {
  return {from[0].at<T>(at), from[1].at<T>(at), from[2].at<T>(at), from[3].at<T>(at)};
}

template <class T>
void run(const Batch& batch, const std::vector<Index>& at, const Problem<T>& p, const T* next,
         Solving<T>& solver) {
  const Operand *in = &batch.in[batch.given], *out = batch.out.data();
  const Control<T> control{*in[0].at<T>(at),
                           *in[1].at<int32_t>(at),
                           *in[2].at<int32_t>(at),
                           in[3].at<T>(at),
                           in[4].at<T>(at),
                           in[5].at<T>(at),
                           in[6].at<T>(at) ? *in[6].at<T>(at) : 0};
  T* parts[3] = {};
  for (size_t j = 11; j < batch.out.size(); ++j) parts[j - 11] = out[j].at<T>(at);
  const Verdict<T> verdict = solver.solve(p, control, point<T>(out, at), out[6].at<T>(at),
                                          parts[0] ? parts : nullptr, next);
  *out[4].at<int32_t>(at) = verdict.cause, *out[5].at<T>(at) = verdict.detail;
  *out[7].at<int32_t>(at) = verdict.iterations, *out[8].at<T>(at) = verdict.residual;
  *out[9].at<T>(at) = verdict.specific, *out[10].at<T>(at) = verdict.aversion;
}

template <class T>
void run(const Batch& batch, const std::vector<Index>& at, const Problem<T>& p, const T*,
         Differentiating<T>& tangent) {
  const Operand* in = &batch.in[batch.given];
  const System<T> system{*in[0].at<bool>(at), in[1].at<bool>(at), in[2].at<bool>(at),
                         in[3].at<T>(at),     int(in[3].core[0]), point<const T>(in + 4, at)};
  tangent.solve(p, system, point<T>(batch.out.data(), at));
}

template <class Engine, class T>
bool run_all(ffi::ThreadPool& pool, const Batch& batch) {
  Problem<T> shape;
  std::vector<Index> origin;
  batch.locate(0, origin);
  batch.read(origin, shape);
  return parallel_for(pool, batch.count, (shape.n + 100) * (shape.q + shape.m), [&] {
    return [&batch, engine = std::unique_ptr<Engine>(Engine::make(shape)), p = shape, at = origin,
            next = origin](Index first, Index last) mutable {
      for (Index scenario = first; scenario < last; ++scenario) {
        batch.locate(scenario, at);
        batch.locate(std::min(scenario + 1, last - 1), next);
        batch.read(at, p);
        run(batch, at, p, batch.in[kLoadings].at<const T>(next), *engine);
      }
    };
  });
}

// A fresh result costs a page fault for each 4 kB, a tenth of the time of a
// small solve.
void ask_for_huge_pages([[maybe_unused]] const ffi::AnyBuffer& buffer) {
#if defined(MADV_HUGEPAGE)
  constexpr uintptr_t kPage = 1 << 21;
  const auto start = reinterpret_cast<uintptr_t>(buffer.untyped_data());
  const uintptr_t first = (start + kPage - 1) / kPage * kPage,
                  last = (start + buffer.size_bytes()) / kPage * kPage;
  if (first < last) madvise(reinterpret_cast<void*>(first), last - first, MADV_HUGEPAGE);
#endif
}

template <template <class> class Engine>
ffi::Error handle(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets rets,
                  int32_t rank, int32_t blocks, ffi::Span<const int32_t> capped,
                  ffi::Span<const int32_t> kinds) {
  if (rank < 0) return ffi::Error::Success();  // the loader's trial
  const Batch batch(args, rets, rank, blocks, capped, kinds);
  ask_for_huge_pages(**rets.get<ffi::AnyBuffer>(0));
  const bool wide = args.get<ffi::AnyBuffer>(kLoadings)->element_type() == ffi::DataType::F64;
  const bool done = wide ? run_all<Engine<double>, double>(pool, batch)
                         : run_all<Engine<float>, float>(pool, batch);
  return done ? ffi::Error::Success()
              : ffi::Error(ffi::ErrorCode::kResourceExhausted,
                           "The native kernel ran out of memory");
}

auto signature() {
  return ffi::Ffi::Bind()
      .Ctx<ffi::ThreadPool>()
      .RemainingArgs()
      .RemainingRets()
      .Attr<int32_t>("rank")
      .Attr<int32_t>("blocks")
      .Attr<ffi::Span<const int32_t>>("capped")
      .Attr<ffi::Span<const int32_t>>("kinds");
}

}  // namespace
}  // namespace factorqp

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(factorqp_solve, factorqp::handle<factorqp::Solving>,
                              factorqp::signature());
XLA_FFI_DEFINE_HANDLER_SYMBOL(factorqp_tangent, factorqp::handle<factorqp::Differentiating>,
                              factorqp::signature());

// A hash of the sources, by which the loader refuses a build of other ones.
extern "C" const char* factorqp_sources() { return SOURCE_HASH; }

// The widest vectors, in bytes, that this processor and its operating system
// support.
extern "C" int factorqp_vector_bytes() {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512vl");
    return wide ? 64 : 32;
  }
#endif
  return 16;
}
#pragma GCC visibility pop
