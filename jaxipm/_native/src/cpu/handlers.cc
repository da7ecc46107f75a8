// The XLA handlers of a CPU: they share a batch among XLA's threads.
#include "cpu/work.h"
#include "from_xla.h"
#include "messages.h"

namespace jaxipm {
namespace {

ffi::Error out_of_memory() { return ffi::Error(ffi::ErrorCode::kResourceExhausted, kOutOfMemory); }

// The last thread to leave reports, so that no thread ever blocks on the pool.
struct Promised final : Work {
  using Work::Work;
  void help_and_report() {
    if (help()) failed ? promise.SetError(out_of_memory()) : promise.SetAvailable();
  }
  ffi::Promise promise;
};

ffi::Future failure(ffi::Error error) {
  ffi::Promise promise;
  ffi::Future future(promise);
  promise.SetError(std::move(error));
  return future;
}

// Runs on this thread and the pool's others.
template <Sizes::Task Task>
ffi::Future launch(ffi::ThreadPool pool, ffi::RemainingArgs operands, ffi::RemainingRets results,
                   ffi::Dictionary named) {
  std::shared_ptr<Promised> work;
  try {
    work = std::make_shared<Promised>(from_xla(Task, operands, results, named), pool.num_threads());
  } catch (const std::logic_error& error) {
    return failure(ffi::Error::InvalidArgument(error.what()));
  } catch (const std::bad_alloc&) {
    return failure(out_of_memory());
  }
  ffi::Future future(work->promise);
  try {
    for (Index i = 1; i < work->threads; ++i) pool.Schedule([work] { work->help_and_report(); });
  } catch (const std::bad_alloc&) {  // Fewer threads will do.
  }
  work->help_and_report();
  return future;
}

ffi::Error probe(ffi::ResultBufferR0<ffi::S32> bits) {
  *bits->typed_data() = kernel().bits;
  return ffi::Error::Success();
}

auto binding() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().RemainingRets().Attrs(); }

}  // namespace
}  // namespace jaxipm

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxipmSolve, jaxipm::launch<jaxipm::Sizes::kSolve>, jaxipm::binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxipmKkt, jaxipm::launch<jaxipm::Sizes::kNewton>, jaxipm::binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxipmJudge, jaxipm::launch<jaxipm::Sizes::kJudge>, jaxipm::binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxipmProbe, jaxipm::probe,
                              xla::ffi::Ffi::Bind().Ret<xla::ffi::BufferR0<xla::ffi::S32>>());
extern "C" int JaxipmApiVersion() { return 1000 * XLA_FFI_API_MAJOR + XLA_FFI_API_MINOR; }
#pragma GCC visibility pop
