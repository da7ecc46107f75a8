#include "cpu/work.h"

#include <cstdlib>

#ifdef JAXIPM_X86
#include <cpuid.h>
#endif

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
#endif
#ifdef JAXIPM_WITH_avx512
  if (bits >= 512) return avx512::kKernel;
#endif
#ifdef JAXIPM_WITH_avx2
  if (bits >= 256) return avx2::kKernel;
#endif
  return baseline::kKernel;
}

}  // namespace

const Kernel& kernel() {
  static const Kernel& chosen = choose_kernel();
  return chosen;
}

Work::Work(const Arguments& arguments, Index most_threads) {
  Reader(owned_, arguments).read();
  const Job& job = owned_.job;
  group_size_ = kernel().group_size(job);
  const Index groups = (job.members + group_size_ - 1) / group_size_;
  const double size = job.n + job.m + job.p;
  double of_cones = 0;
  for (const Cone& cone : job.cones) of_cones += 1e3 + 30.0 * cone.order * cone.size;
  const double effort =
      job.members * (of_cones + (job.pattern ? job.pattern->work + 10 * size : size * job.columns * job.columns));
  if (effort >= kWorthAThread) threads = std::max<Index>(1, std::min(groups, most_threads));
}

// Long runs at first, so that memory is read in order; short ones at the end, so that the threads finish together.
Members Work::next() {
  const Index members = owned_.job.members,
              groups = std::max<Index>(1, (members - next_) / (group_size_ * threads * 4));
  const Index begin = next_.fetch_add(groups * group_size_);
  return {begin, std::min(begin + groups * group_size_, members)};
}

bool Work::help() {
  ++helpers_;
  if (const Members first = next(); first.begin < first.end) {
    try {
      kernel().run(owned_.job, first, *this);
    } catch (const std::bad_alloc&) {
      failed = true;
      next_ = owned_.job.members;
    }
  }
  // A thread leaves only once the queue is empty, so one that arrives later touches no buffer.
  return --helpers_ == 0 && !reported_.exchange(true);
}

}  // namespace jaxipm
