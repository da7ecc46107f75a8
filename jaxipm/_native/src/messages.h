// Errors, for callers that cannot catch an exception.
#pragma once

#include <new>
#include <stdexcept>
#include <string>

namespace jaxipm {

constexpr char kOutOfMemory[] = "jaxipm: the kernel could not allocate its working memory";

// Null if `body` returns. Otherwise what it threw, which lasts until this thread's next message.
template <class Body>
const char* message_from(Body body) {
  static thread_local std::string message;
  try {
    body();
    return nullptr;
  } catch (const std::bad_alloc&) {
    return kOutOfMemory;
  } catch (const std::exception& error) {
    return (message = error.what()).c_str();
  }
}

}  // namespace jaxipm
