#include "lib/io/real_disk.h"

#include <cerrno>

namespace weft {

Task<Status> RealDisk::flush() {
  const u64 wanted = written_;
  while (durable_ < wanted && presence_.ok()) {
    if (flushing_) {
      co_await flushed_.wait();
      continue;
    }
    const u64 covered = written_;
    flushing_ = true;
    const Status status = co_await sync();
    flushing_ = false;
    flushed_.notify_all();
    if (!status) {
      presence_.merge(Error{Errc::kGone, status.error().message});
      co_return status;
    }
    durable_ = covered;
  }
  co_return presence_;
}

Status RealDisk::check_range(MemberOffset offset, u64 length) const {
  if (length <= size_ && offset.value <= size_ - length) return presence_;
  return fail(Errc::kIo, "{}: {} bytes at {} lie beyond its end at {}", path_, length, offset.value,
              size_);
}

void RealDisk::lose(std::string_view cause) {
  presence_.merge(fail(Errc::kGone, "{} {}", path_, cause));
}

Error RealDisk::failure(int number, std::string_view what) {
  Error error = errno_error(number, fmt::format("{}: {}", path_, what));
  if (number == ESTALE) error.code = Errc::kGone;
  if (error.code == Errc::kGone) presence_.merge(error);
  if (!presence_.ok()) return presence_.error();
  if (error.code != Errc::kNoSpace) error.code = Errc::kIo;
  return error;
}

}  // namespace weft
