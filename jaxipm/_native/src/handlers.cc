// The XLA handlers: they share a batch among XLA's threads.
#include <algorithm>
#include <atomic>
#include <cstdlib>
#include <limits>
#include <memory>
#include <new>
#include <stdexcept>

#ifdef JAXIPM_X86
#include <cpuid.h>
#endif

#include "reader.h"
#include "sources.h"

namespace jaxipm {
namespace {

constexpr double kWorthAThread = 2e4;  // Roughly, multiplications in one factorisation of every member.

#ifdef JAXIPM_X86
// The widest vectors that the processor has and the system saves. `__builtin_cpu_supports` would be shorter, but it
// rests on the compiler's runtime library, and under zig's Clang it reports no feature at all.
int widest_bits() {
  const auto has = [](unsigned flags, unsigned wanted) { return (flags & wanted) == wanted; };
  unsigned eax, ebx, ecx, edx, saved;
  if (!__get_cpuid(1, &eax, &ebx, &ecx, &edx) || !has(ecx, bit_OSXSAVE | bit_AVX | bit_FMA)) return 128;
  __asm__ volatile("xgetbv" : "=a"(saved), "=d"(edx) : "c"(0));
  constexpr unsigned kYmmState = 0x6, kZmmState = 0xe6;
  if (!has(saved, kYmmState) || !__get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) || !has(ebx, bit_AVX2)) return 128;
  return has(saved, kZmmState) && has(ebx, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL | bit_AVX512BW) ? 512 : 256;
}
#endif

// JAXIPM_SIMD_BITS caps the width, to test the narrower builds.
const Kernel& choose_kernel() {
#ifdef JAXIPM_X86
  const char* cap = std::getenv("JAXIPM_SIMD_BITS");
  const int bits = std::min(widest_bits(), cap ? std::atoi(cap) : 512);
  if (bits >= 512) return avx512::kKernel;
  if (bits >= 256) return avx2::kKernel;
#endif
  return baseline::kKernel;
}

const Kernel& kernel() {
  static const Kernel& chosen = choose_kernel();
  return chosen;
}

ffi::Error out_of_memory() {
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "jaxipm: the kernel could not allocate its working memory");
}

// A job in progress. The last thread to leave reports, so that no thread ever blocks on the pool.
class Work final : public Queue, public OwnedJob {
 public:
  // Long runs at first, so that memory is read in order; short ones at the end, so that the threads finish together.
  Members next() override {
    const Index groups = std::max<Index>(1, (job.members - next_) / (group_size * threads * 4));
    const Index begin = next_.fetch_add(groups * group_size);
    return {begin, std::min(begin + groups * group_size, job.members)};
  }

  void help() {
    ++helpers_;
    if (const Members first = next(); first.begin < first.end) {
      try {
        kernel().run(job, first, *this);
      } catch (const std::bad_alloc&) {
        failed_ = true;
        next_ = job.members;
      }
    }
    // A thread leaves only once the queue is empty, so one that arrives later touches no buffer.
    if (--helpers_ == 0 && !reported_.exchange(true))
      failed_ ? promise.SetError(out_of_memory()) : promise.SetAvailable();
  }

  Index group_size = 1, threads = 1;
  ffi::Promise promise;

 private:
  std::atomic<Index> next_{0};
  std::atomic<int> helpers_{0};
  std::atomic<bool> failed_{false}, reported_{false};
};

ffi::Future failure(ffi::Error error) {
  ffi::Promise promise;
  ffi::Future future(promise);
  promise.SetError(std::move(error));
  return future;
}

// Fills a job with `describe`, and runs it on this thread and the pool's others.
template <class Describe>
ffi::Future launch(ffi::ThreadPool pool, Describe describe) {
  std::shared_ptr<Work> work;
  try {
    work = std::make_shared<Work>();
    describe(*work);
  } catch (const std::logic_error& error) {
    return failure(ffi::Error::InvalidArgument(error.what()));
  } catch (const std::bad_alloc&) {
    return failure(out_of_memory());
  }
  const Job& job = work->job;
  ffi::Future future(work->promise);
  work->group_size = kernel().group_size(job);
  const Index groups = (job.members + work->group_size - 1) / work->group_size;
  const double size = job.n + job.m + job.p;
  const double effort = job.members * (1e3 * job.cones.size() + (job.pattern ? job.pattern->work + 10 * size
                                                                             : size * job.columns * job.columns));
  if (effort >= kWorthAThread) work->threads = std::max<Index>(1, std::min<Index>(groups, pool.num_threads()));
  try {
    for (Index i = 1; i < work->threads; ++i) pool.Schedule([work] { work->help(); });
  } catch (const std::bad_alloc&) {  // Fewer threads will do.
  }
  work->help();
  return future;
}

ffi::Future solve(ffi::ThreadPool pool, ffi::RemainingArgs operands, ffi::RemainingRets results,
                  ffi::Dictionary named) {
  return launch(pool, [&, given = Attributes(named)](Work& work) {
    Job& job = work.job;
    Reader reader(work, operands, results, 13, 15);
    job.kind = Job::kSolve;
    job.tol = given.get<double>("tol"), job.step_fraction = given.get<double>("step_fraction");
    job.max_iter = std::clamp<Index>(given.get<Index>("max_iter"), 0, std::numeric_limits<std::int32_t>::max() - 1);
    reader.read_problem(given);
    job.target = reader.operand("the smoothing", {!reader.next_operand_is_empty()});
    job.warm = reader.point_operand("the warm start", !reader.next_operand_is_empty());
    job.out = reader.point_result("the solution");
    job.anchor = reader.point_result("the smoothed solution", job.target.size > 0 && !reader.next_result_is_empty());
    for (Array* figure : {&job.objective, &job.primal_residual, &job.dual_residual, &job.gap}) {
      *figure = reader.result("a figure", {});
    }
    job.status = reader.result("the status", {}, true);
    job.iterations = reader.result("the iterations", {}, true);
    job.ambiguous = reader.result("a flag", {}, true);
  });
}

ffi::Future solve_newton(ffi::ThreadPool pool, ffi::RemainingArgs operands, ffi::RemainingRets results,
                         ffi::Dictionary named) {
  return launch(pool, [&, given = Attributes(named)](Work& work) {
    Job& job = work.job;
    Reader reader(work, operands, results, 15, 4);
    job.kind = Job::kNewton;
    job.transposed = given.get<bool>("transposed");
    reader.read_problem(given);
    job.x = reader.operand("x", {job.n});
    job.z = reader.rows_operand("z");
    job.s = reader.rows_operand("s");
    job.rhs = reader.point_operand("the right side");
    job.out = reader.point_result("the step");
  });
}

ffi::Future judge(ffi::ThreadPool pool, ffi::RemainingArgs operands, ffi::RemainingRets results,
                  ffi::Dictionary named) {
  return launch(pool, [&, given = Attributes(named)](Work& work) {
    Job& job = work.job;
    Reader reader(work, operands, results, 12, std::size(job.verdicts));
    job.kind = Job::kJudge;
    reader.read_problem(given);
    job.judged = reader.point_operand("the point");
    for (Array& verdict : job.verdicts) verdict = reader.result("a verdict", {1});
  });
}

ffi::Error probe(ffi::ResultBufferR0<ffi::S32> bits) {
  *bits->typed_data() = kernel().bits;
  return ffi::Error::Success();
}

auto binding() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().RemainingRets().Attrs(); }

}  // namespace
}  // namespace jaxipm

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxipmSolve, jaxipm::solve, jaxipm::binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxipmKkt, jaxipm::solve_newton, jaxipm::binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxipmJudge, jaxipm::judge, jaxipm::binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxipmProbe, jaxipm::probe,
                              xla::ffi::Ffi::Bind().Ret<xla::ffi::BufferR0<xla::ffi::S32>>());
extern "C" int JaxipmApiVersion() { return 1000 * XLA_FFI_API_MAJOR + XLA_FFI_API_MINOR; }
extern "C" const char* JaxipmSources() { return jaxipm::kSources; }

// Orders and analyses a pattern ahead of its solves. Returns the work of a factorisation, or infinity if it would have
// more than `most` entries, or NaN if it cannot be analysed.
extern "C" double JaxipmAnalyse(std::int32_t* description, std::int64_t length, std::int64_t n, std::int64_t p,
                                std::int64_t m, const double* table, std::int64_t table_length, std::int64_t most) {
  try {
    const auto cones = jaxipm::read_cones(table, table_length, n, m, true);
    jaxipm::choose_order(description, length, n, p, m, cones, most);
    return jaxipm::analyse(description, length, n, p, m, cones, most)->work;
  } catch (const std::length_error&) {
    return std::numeric_limits<double>::infinity();
  } catch (const std::exception&) {
    return std::numeric_limits<double>::quiet_NaN();
  }
}
#pragma GCC visibility pop
