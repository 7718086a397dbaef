// Results for what the world does wrong.
#pragma once

#include <fmt/core.h>

#include <optional>
#include <string>
#include <string_view>
#include <utility>

#include "lib/base/check.h"
#include "lib/base/units.h"

namespace weft {

// The control protocol sends these as numbers, so new ones go at the end.
enum class Errc : u8 {
  kInvalid,      // The request itself is wrong.
  kRefused,      // The request is well formed, but unsafe or impossible now.
  kNotFound,     // No such file, array, member or label.
  kBusy,         // Someone else holds it.
  kPermission,   // Missing privilege, or a write to something read-only.
  kUnsupported,  // The kernel, a peer or this build lacks a feature.
  kCorrupt,      // Stored bytes do not parse or verify.
  kIo,           // The medium failed, or a block cannot be computed.
  kGone,         // The device or connection as a whole went away, or timed out.
  kNoSpace,      // The storage underneath is full.
  kShutdown,     // Whatever was to serve the request is stopping, or is not running.
  // These pass between the layers of an array, and never leave its Engine.
  kSuspended,    // The array has been suspended, and must be activated again.
  kInterrupted,  // A job has been overtaken or stopped, and goes on from its saved progress.
  kAgain,        // A read error may yet pass: unlock the stripe, wait, and try again.
};

// `message` is one line for a person: the cause, then the remedy where there is one.
struct Error {
  Errc code = Errc::kInvalid;
  std::string message;
};

template <typename... Args>
Error fail(Errc code, fmt::format_string<Args...> format, Args&&... args) {
  return Error{code, fmt::format(format, std::forward<Args>(args)...)};
}

// "<what>: <text of errno>", with the nearest code.
Error errno_error(int number, std::string_view what);

template <typename T>
class [[nodiscard]] Result {
 public:
  Result(T value) : value_(std::move(value)) {}      // NOLINT(google-explicit-constructor)
  Result(Error error) : error_(std::move(error)) {}  // NOLINT(google-explicit-constructor)

  [[nodiscard]] bool ok() const { return value_.has_value(); }
  explicit operator bool() const { return ok(); }
  [[nodiscard]] const Error& error() const {
    WEFT_CHECK(!ok());
    return error_;
  }

  T& operator*() & { return *operator->(); }
  const T& operator*() const& { return *operator->(); }
  // By value, so that it outlives the temporary in a range-for.
  T operator*() && { return std::move(*operator->()); }
  T* operator->() {
    WEFT_CHECK(value_.has_value());
    return &*value_;
  }
  const T* operator->() const {
    WEFT_CHECK(value_.has_value());
    return &*value_;
  }

 private:
  std::optional<T> value_;
  Error error_;
};

// Success, or an error.
class [[nodiscard]] Status {
 public:
  Status() = default;
  Status(Error error) : error_(std::move(error)) {}  // NOLINT(google-explicit-constructor)

  [[nodiscard]] bool ok() const { return !error_.has_value(); }
  explicit operator bool() const { return ok(); }
  [[nodiscard]] const Error& error() const {
    WEFT_CHECK(error_.has_value());
    return *error_;
  }
  // Keeps the first error of several steps.
  void merge(Status other) {
    if (ok()) *this = std::move(other);
  }

 private:
  std::optional<Error> error_;
};

}  // namespace weft

// Leave the function, or the coroutine, with the error of a Status or Result.
#define WEFT_TRY(outcome)                                            \
  do {                                                               \
    if (const auto& tried = (outcome); !tried) return tried.error(); \
  } while (false)
#define WEFT_CO_TRY(outcome)             \
  do {                                   \
    const auto& tried = (outcome);       \
    if (!tried) co_return tried.error(); \
  } while (false)
