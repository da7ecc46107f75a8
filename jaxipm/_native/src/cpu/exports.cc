// What Python calls directly.
#include <thread>

#include "cpu/work.h"
#include "messages.h"
#include "sources.h"

#pragma GCC visibility push(default)
extern "C" const char* JaxipmSources() { return jaxipm::kSources; }

// Does what a handler does, on threads of its own. Returns null, or a message.
extern "C" const char* JaxipmRun(jaxipm::Sizes::Task task, const jaxipm::Buffer* buffers, std::int64_t operands,
                                 std::int64_t results, const jaxipm::Attributes* attributes, std::int64_t threads) {
  return jaxipm::message_from([&] {
    const jaxipm::Buffer* const first_result = buffers + operands;
    jaxipm::Work work({task, {buffers, first_result}, {first_result, first_result + results}, *attributes}, threads);
    std::vector<std::thread> others;
    try {
      for (jaxipm::Index i = 1; i < work.threads; ++i) others.emplace_back([&] { work.help(); });
    } catch (const std::exception&) {  // Fewer threads will do.
    }
    work.help();
    for (std::thread& other : others) other.join();
    if (work.failed) throw std::bad_alloc();
  });
}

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
