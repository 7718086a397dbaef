#include "lib/base/result.h"

#include <cerrno>
#include <system_error>

namespace weft {
namespace {

Errc code_of(int number) {
  switch (number) {
    case EINVAL:
      return Errc::kInvalid;
    case ENOENT:
    case ENOTDIR:
      return Errc::kNotFound;
    case EBUSY:
    case EAGAIN:
    case EADDRINUSE:
      return Errc::kBusy;
    case EPERM:
    case EACCES:
    case EROFS:
      return Errc::kPermission;
    case ENOSYS:
    case EOPNOTSUPP:
      return Errc::kUnsupported;
    case ENODEV:
    case ENXIO:
    case ENOTCONN:
    case ENOLINK:
    case ECONNRESET:
    case ECONNREFUSED:
    case EPIPE:
    case ESHUTDOWN:
    case ETIMEDOUT:
      return Errc::kGone;
    case ENOSPC:
    case EDQUOT:
      return Errc::kNoSpace;
    default:
      return Errc::kIo;
  }
}

}  // namespace

Error errno_error(int number, std::string_view what) {
  return fail(code_of(number), "{}: {}", what, std::generic_category().message(number));
}

}  // namespace weft
