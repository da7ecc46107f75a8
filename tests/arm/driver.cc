// One call of a kernel's `JaxipmRun`, from standard input to standard output, for `tests/test_arm.py`.
#include <dlfcn.h>

#include <cstdio>
#include <cstdlib>
#include <deque>

#include "reader.h"

using jaxipm::Index;

[[noreturn]] void fail(const char* message) {
  std::fprintf(stderr, "%s\n", message);
  std::exit(1);
}

// The input is a series of blocks, each after its length in bytes.
std::deque<std::vector<char>> blocks;

template <class T>
T* next_block() {
  Index bytes;
  if (std::fread(&bytes, sizeof bytes, 1, stdin) != 1) fail("A block is missing.");
  std::vector<char>& block = blocks.emplace_back(bytes);
  if (std::fread(block.data(), 1, bytes, stdin) != block.size()) fail("A block is short.");
  return reinterpret_cast<T*>(block.data());
}

int main(int, char** arguments) {
  using Run = const char*(Index, const jaxipm::Buffer*, Index, Index, const jaxipm::Attributes*, Index);
  void* const library = dlopen(arguments[1], RTLD_NOW);
  if (library == nullptr) fail(dlerror());
  Run* const run = reinterpret_cast<Run*>(dlsym(library, "JaxipmRun"));

  const Index* const header = next_block<Index>();
  const Index task = header[0], operands = header[1], results = header[2], threads = header[3];
  auto* const attributes = next_block<jaxipm::Attributes>();
  attributes->pattern = next_block<std::int32_t>();
  attributes->cones = next_block<double>();
  auto* const buffers = next_block<jaxipm::Buffer>();
  for (Index i = 0; i < operands + results; ++i) buffers[i].dimensions = next_block<Index>();
  for (Index i = 0; i < operands + results; ++i) buffers[i].data = next_block<char>();

  if (const char* message = run(task, buffers, operands, results, attributes, threads)) fail(message);
  for (auto block = blocks.end() - results; block != blocks.end(); ++block) {
    std::fwrite(block->data(), 1, block->size(), stdout);
  }
}
