// The XLA FFI handlers.
#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "ffi/eigen_jobs.h"
#include "ffi/plan_job.h"
#include "ffi/regression_job.h"
#include "ffi/relax_job.h"
#include "ffi/sampling_jobs.h"
#include "ffi/solve_job.h"
#include "ffi/tangent_job.h"

namespace factorqp {
namespace {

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

template <class Job>
ffi::Error handle(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets rets,
                  int32_t rank, std::string_view operands, std::string_view results) try {
  if (rank < 0) return ffi::Error::Success();  // the loader's trial
  std::vector<ffi::AnyBuffer> given, wanted;
  for (size_t i = 0; i < args.size(); ++i) given.push_back(*args.get<ffi::AnyBuffer>(i));
  for (size_t i = 0; i < rets.size(); ++i) wanted.push_back(**rets.get<ffi::AnyBuffer>(i));
  ask_for_huge_pages(wanted[0]);
  Named in(operands, std::move(given), rank), out(results, std::move(wanted), rank);
  const Job job(in, out);
  in.finish();
  out.finish();
  const bool done = job.real == ffi::DataType::F64 ? job.template run<double>(pool)
                                                   : job.template run<float>(pool);
  return done ? ffi::Error::Success()
              : ffi::Error(ffi::ErrorCode::kResourceExhausted,
                           "The native kernel ran out of memory");
} catch (const std::invalid_argument& error) {
  return ffi::Error(ffi::ErrorCode::kInvalidArgument, error.what());
}

auto signature() {
  return ffi::Ffi::Bind()
      .Ctx<ffi::ThreadPool>()
      .RemainingArgs()
      .RemainingRets()
      .Attr<int32_t>("rank")
      .Attr<std::string_view>("operands")
      .Attr<std::string_view>("results");
}

}  // namespace
}  // namespace factorqp

#define HANDLER(symbol, Job) \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(symbol, factorqp::handle<factorqp::Job>, factorqp::signature())

#pragma GCC visibility push(default)
HANDLER(factorqp_solve, Solves);
HANDLER(factorqp_tangent, Tangents);
HANDLER(factorqp_relax, Relaxations);
HANDLER(factorqp_plan, Plans);
HANDLER(factorqp_gram, Grams);
HANDLER(factorqp_spectrum, Spectra);
HANDLER(factorqp_regress, Regressions);
HANDLER(factorqp_normals, Normals);
HANDLER(factorqp_multiples, Multiples);
HANDLER(factorqp_moments, Summations);

// A hash of the sources, by which the loader refuses a build of other ones.
extern "C" const char* factorqp_sources() { return SOURCE_HASH; }

extern "C" int factorqp_screens_built() { return factorqp::screens_built; }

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
