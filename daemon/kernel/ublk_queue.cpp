#include "daemon/kernel/ublk_queue.h"

#include <fcntl.h>
#include <sys/eventfd.h>
#include <sys/mman.h>

#include <cstring>

namespace weft::kernel {

void UblkQueue::Unmap::operator()(u8* memory) const { munmap(memory, size); }

UblkQueue::Mapping UblkQueue::map(size_t size, int protection, int flags, int fd) {
  void* memory = mmap(nullptr, size, protection, flags, fd, 0);
  return {memory == MAP_FAILED ? nullptr : static_cast<u8*>(memory), Unmap{size}};
}

UblkQueue::~UblkQueue() {
  if (ring_) io_uring_queue_exit(&*ring_);
}

Status UblkQueue::start(std::function<void()> on_ended) {
  const std::string path = fmt::format("/dev/ublkc{}", info_.dev_id);
  const auto failure = [&](int number) { return errno_error(number, "cannot serve " + path); };
  channel_ = Fd(open(path.c_str(), O_RDWR | O_CLOEXEC));
  if (!channel_) return failure(errno);
  const size_t depth = info_.queue_depth;
  descriptors_ = map(round_up(depth * sizeof(ublksrv_io_desc), getpagesize()), PROT_READ,
                     MAP_SHARED | MAP_POPULATE, channel_.get());
  if (!descriptors_) return failure(errno);
  buffers_ =
      map(depth * info_.max_io_buf_bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1);
  if (!buffers_) return failure(errno);
  // Or a small request would make a huge page resident.
  madvise(buffers_.get(), buffers_.get_deleter().size, MADV_NOHUGEPAGE);
  // With no memory to be had, the kernel can still pass each request on a page at a time.
  for (size_t tag = 0; tag < depth; ++tag) *buffer(tag) = 0;
  doorbell_ = Fd(eventfd(0, EFD_CLOEXEC));
  if (!doorbell_) return failure(errno);

  const int made = io_uring_queue_init(depth, &ring_.emplace(), IORING_SETUP_COOP_TASKRUN);
  if (made < 0) {
    ring_.reset();
    return failure(-made);
  }
  const int registered = io_uring_register_eventfd(&*ring_, doorbell_.get());
  if (registered < 0) return failure(-registered);
  for (size_t tag = 0; tag < depth; ++tag) prepare(UBLK_IO_FETCH_REQ, tag, 0);
  tasks_.spawn(submit());
  tasks_.spawn(take_requests(std::move(on_ended)));
  return {};
}

Task<> UblkQueue::stop() {
  ringing_.cancel();
  co_await tasks_.join();
}

u8* UblkQueue::buffer(u16 tag) const {
  return buffers_.get() + size_t{tag} * info_.max_io_buf_bytes;
}

void UblkQueue::prepare(u32 command, u16 tag, int result) {
  io_uring_sqe* sqe = io_uring_get_sqe(&*ring_);
  WEFT_CHECK(sqe != nullptr);  // There is one for each tag.
  std::memset(static_cast<void*>(sqe), 0, sizeof *sqe);
  sqe->opcode = IORING_OP_URING_CMD;
  sqe->fd = channel_.get();
  sqe->cmd_op = ublk_io_opcode(info_, command);
  sqe->user_data = tag;
  ublksrv_io_cmd body{};
  body.tag = tag;
  body.result = result;
  body.addr = reinterpret_cast<u64>(buffer(tag));
  std::memcpy(reinterpret_cast<u8*>(sqe) + offsetof(io_uring_sqe, addr3), &body, sizeof body);
}

// The answers of one turn of the loop reach the kernel together.
Task<> UblkQueue::submit() {
  if (submission_due_) co_return;
  submission_due_ = true;
  co_await yield();
  io_uring_submit(&*ring_);
  while (io_uring_sq_ready(&*ring_) != 0) {
    co_await sleep_for(std::chrono::milliseconds(1));  // The kernel is short of memory.
    io_uring_submit(&*ring_);
  }
  submission_due_ = false;
}

Task<> UblkQueue::take_requests(std::function<void()> on_ended) {
  bool ended = false;
  while (true) {
    eventfd_t rings = 0;
    io_uring_prep_read(ringing_.sqe(), doorbell_.get(), &rings, sizeof rings, 0);
    co_await ringing_;
    if (ringing_.cancelled()) co_return;
    for (io_uring_cqe* cqe = nullptr; io_uring_peek_cqe(&*ring_, &cqe) == 0;) {
      const auto tag = static_cast<u16>(cqe->user_data);
      const bool has_request = cqe->res == UBLK_IO_RES_OK;
      io_uring_cqe_seen(&*ring_, cqe);
      if (has_request) {
        tasks_.spawn(serve(tag));
      } else if (!ended) {
        ended = true;
        on_ended();
      }
    }
  }
}

Task<> UblkQueue::serve(u16 tag) {
  ublksrv_io_desc request{};
  std::memcpy(&request, descriptors_.get() + tag * sizeof request, sizeof request);
  const Status status = co_await perform(request, buffer(tag));
  const u8 operation = ublksrv_get_op(&request);
  int result = 0;
  if (!status) {
    result = status.error().code == Errc::kNoSpace ? -ENOSPC : -EIO;
  } else if (operation == UBLK_IO_OP_READ || operation == UBLK_IO_OP_WRITE) {
    result = static_cast<int>(request.nr_sectors * kSectorSize);
  }
  prepare(UBLK_IO_COMMIT_AND_FETCH_REQ, tag, result);
  co_await submit();
}

Task<Status> UblkQueue::perform(ublksrv_io_desc request, u8* data) {
  const ArrayOffset offset(request.start_sector * kSectorSize);
  const u64 length = request.nr_sectors * kSectorSize;
  // Not through ublksrv_get_flags(), which shifts the word that this flag is defined on.
  const bool fua = (request.op_flags & UBLK_IO_F_FUA) != 0;
  switch (ublksrv_get_op(&request)) {
    case UBLK_IO_OP_READ:
      WEFT_CHECK(length <= info_.max_io_buf_bytes);
      co_return co_await device_->read(offset, Bytes(data, length));
    case UBLK_IO_OP_WRITE:
      WEFT_CHECK(length <= info_.max_io_buf_bytes);
      co_return co_await device_->write(offset, ConstBytes(data, length), fua);
    case UBLK_IO_OP_FLUSH:
      co_return co_await device_->flush();
    case UBLK_IO_OP_DISCARD:
    case UBLK_IO_OP_WRITE_ZEROES:
      if ((request.op_flags & UBLK_IO_F_NOUNMAP) != 0)
        co_return co_await device_->zero_without_discard(offset, length, fua);
      co_return co_await device_->zero(offset, length, fua);
    default:
      co_return fail(Errc::kUnsupported, "a request that the device did not offer");
  }
}

}  // namespace weft::kernel
