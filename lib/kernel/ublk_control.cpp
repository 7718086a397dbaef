#include "lib/kernel/ublk_control.h"

#include <fcntl.h>
#include <sys/ioctl.h>

#include <cstring>

#include "lib/base/hash.h"
#include "lib/kernel/system.h"
#include "lib/runtime/fd.h"
#include "lib/runtime/ring.h"
#include "lib/system/files.h"
#include "lib/system/process.h"

namespace weft::kernel {
namespace {

constexpr const char* kControlPath = "/dev/ublk-control";
constexpr u16 kQueueDepth = 64;

// What Linux 6.1's header lacks.
constexpr u32 kGetFeatures = 0x13;
constexpr u32 kDeleteAsync = 0x14;
constexpr u32 kUpdateSize = 0x15;
constexpr u64 kEncodedOpcodesFlag = u64{1} << 6;
constexpr u64 kUpdateSizeFlag = u64{1} << 10;

// I/O waits while there is no daemon, and what the last one had in hand is sent again.
constexpr u64 kRecoveryFlags = UBLK_F_USER_RECOVERY | UBLK_F_USER_RECOVERY_REISSUE;

// Some kernels notice a dead daemon only when a request times out, after 30 s.
constexpr Duration kNoticeDeath = std::chrono::seconds(45);
constexpr Duration kCommandTime = std::chrono::minutes(5);
// A start or a stop cannot be given up. It ends when the array has answered its I/O, and the queue
// must be served until then.
constexpr Duration kUntilAnswered = std::chrono::hours(24);
constexpr Duration kDeleteTime = std::chrono::seconds(2);

// The kernel keeps this word for the server, and never looks at it.
u64 hashed_mark_of(const std::string& array) {
  const std::string text = "weft:" + array;
  return hash({reinterpret_cast<const u8*>(text.data()), text.size()});
}

ublksrv_ctrl_cmd about(u32 index, u64 argument = 0) {
  ublksrv_ctrl_cmd header{};
  header.dev_id = index;
  header.queue_id = UINT16_MAX;
  header.data[0] = argument;
  return header;
}

template <typename Payload>
ublksrv_ctrl_cmd carrying(u32 index, Payload* payload) {
  ublksrv_ctrl_cmd header = about(index);
  header.addr = reinterpret_cast<u64>(payload);
  header.len = sizeof(Payload);
  return header;
}

// Returns what a system call would, but -errno on failure.
int submit(u32 opcode, const ublksrv_ctrl_cmd& header, Duration patience) {
  const Fd control(open(kControlPath, O_RDWR | O_CLOEXEC));
  if (!control) return -errno;
  io_uring ring{};
  int result = io_uring_queue_init(2, &ring, IORING_SETUP_SQE128);
  if (result < 0) return result;

  io_uring_sqe* sqe = io_uring_get_sqe(&ring);
  std::memset(static_cast<void*>(sqe), 0, 2 * sizeof *sqe);
  sqe->opcode = IORING_OP_URING_CMD;
  sqe->flags = IOSQE_ASYNC;  // Otherwise old kernels wait inside the submission.
  sqe->fd = control.get();
  sqe->cmd_op = opcode;
  std::memcpy(reinterpret_cast<u8*>(sqe) + offsetof(io_uring_sqe, addr3), &header, sizeof header);

  // The kernel may touch a payload for as long as the command runs.
  __kernel_timespec limit{.tv_sec = patience / std::chrono::seconds(1), .tv_nsec = 0};
  io_uring_cqe* cqe = nullptr;
  result = io_uring_submit(&ring);
  if (result >= 0) {
    do {
      result = io_uring_wait_cqe_timeout(&ring, &cqe, header.addr == 0 ? &limit : nullptr);
    } while (result == -EINTR);
  }
  if (result >= 0) result = cqe->res;
  io_uring_queue_exit(&ring);
  return result;
}

u32 encoded(u32 command) {
  const bool gets =
      command == UBLK_CMD_GET_DEV_INFO || command == kGetFeatures || command == kDeleteAsync;
  return gets ? _IOR('u', command, ublksrv_ctrl_cmd) : _IOWR('u', command, ublksrv_ctrl_cmd);
}

// Old kernels know only bare opcodes, and new ones may know only encoded ones.
int command(u32 number, const ublksrv_ctrl_cmd& header, Duration patience = kCommandTime) {
  u64 features = 0;
  const bool modern = submit(encoded(kGetFeatures), carrying(UINT32_MAX, &features), patience) == 0;
  return submit(modern ? encoded(number) : number, header, patience);
}

Status outcome(int result, const char* what) {
  if (result >= 0) return {};
  const Error error = errno_error(-result, fmt::format("cannot {} the ublk device", what));
  return fail(error.code, "{}; `dmesg` may say why", error.message);
}

Result<UblkInfo> info_of(u32 index) {
  UblkInfo info{};
  WEFT_TRY(outcome(command(UBLK_CMD_GET_DEV_INFO, carrying(index, &info)), "examine"));
  return info;
}

Status stop_within(u32 index, Duration patience) {
  const int result = command(UBLK_CMD_STOP_DEV, about(index), patience);
  return outcome(result == -ENODEV ? 0 : result, "stop");
}

Error still_held(u32 index) {
  return fail(Errc::kBusy,
              "the kernel has not let go of the last daemon of /dev/ublkb{}; end that process and "
              "try again",
              index);
}

}  // namespace

Status load_ublk_driver() {
  return load_module("ublk_drv", [] { return exists(kControlPath); });
}

std::vector<u32> ublk_devices_of(const std::string& array) {
  std::vector<u32> indexes = numbers_after("/dev/ublkc");
  std::erase_if(indexes, [&](u32 index) {
    const Result<UblkInfo> info = info_of(index);
    return !info || info->ublksrv_flags != hashed_mark_of(array);
  });
  return indexes;
}

u32 ublk_io_opcode(const UblkInfo& info, u32 command) {
  return (info.flags & kEncodedOpcodesFlag) != 0 ? _IOWR('u', command, ublksrv_io_cmd) : command;
}

Result<UblkInfo> ublk_add(const std::string& array, const ublk_params& params) {
  UblkInfo info{};
  info.nr_hw_queues = 1;
  info.queue_depth = kQueueDepth;
  info.max_io_buf_bytes = static_cast<u32>(params.basic.max_sectors * kSectorSize);
  info.dev_id = UINT32_MAX;
  info.flags = kRecoveryFlags | kUpdateSizeFlag;
  info.ublksrv_flags = hashed_mark_of(array);
  WEFT_TRY(outcome(command(UBLK_CMD_ADD_DEV, carrying(info.dev_id, &info)), "make"));

  // The kernel has cut the flags, and perhaps the buffers, down to what it grants.
  ublk_params granted = params;
  granted.basic.max_sectors = info.max_io_buf_bytes / kSectorSize;
  Status status = outcome(command(UBLK_CMD_SET_PARAMS, carrying(info.dev_id, &granted)), "set up");
  if ((info.flags & kRecoveryFlags) != kRecoveryFlags) {
    status = fail(Errc::kUnsupported,
                  "this kernel's ublk devices do not outlive their daemon; attach with --nbd");
  }
  if (status) return info;
  status.merge(ublk_delete(info.dev_id));
  return status.error();
}

Status ublk_start(u32 index) {
  return outcome(command(UBLK_CMD_START_DEV, about(index, getpid()), kUntilAnswered), "start");
}

Result<UblkInfo> ublk_begin_recovery(u32 index) {
  int result = 0;
  const auto begun = [&] {
    result = command(UBLK_CMD_START_USER_RECOVERY, about(index));
    return result != -EBUSY;
  };
  if (!wait_until(kNoticeDeath, begun)) return still_held(index);
  Result<UblkInfo> info = info_of(index);
  // A daemon that died just after this step has left it done, and it cannot be done twice.
  if (result == -EINVAL && info && info->state == UBLK_S_DEV_QUIESCED) return info;
  WEFT_TRY(outcome(result, "recover"));
  return info;
}

Status ublk_end_recovery(u32 index) {
  return outcome(command(UBLK_CMD_END_USER_RECOVERY, about(index, getpid())), "resume");
}

Status ublk_resize(const UblkInfo& info, u64 size) {
  if ((info.flags & kUpdateSizeFlag) == 0) {
    return fail(Errc::kUnsupported, "this kernel cannot resize a ublk device");
  }
  return outcome(command(kUpdateSize, about(info.dev_id, size / kSectorSize)), "resize");
}

Status ublk_stop(u32 index) { return stop_within(index, kUntilAnswered); }

// While the kernel takes the device for served, stopping it would wait for its I/O without end.
Status ublk_stop_unserved(u32 index) {
  const auto noticed = [&] {
    const Result<UblkInfo> info = info_of(index);
    return !info || info->state != UBLK_S_DEV_LIVE;
  };
  if (!wait_until(kNoticeDeath, noticed)) return still_held(index);
  return stop_within(index, kCommandTime);
}

// The older command does the same, and then waits for the last user; there is no need to.
Status ublk_delete(u32 index) {
  if (command(kDeleteAsync, about(index)) == 0) return {};
  const int result = command(UBLK_CMD_DEL_DEV, about(index), kDeleteTime);
  return outcome(result == -ETIME || result == -ENODEV ? 0 : result, "delete");
}

}  // namespace weft::kernel
