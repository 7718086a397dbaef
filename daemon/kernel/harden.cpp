#include "daemon/kernel/harden.h"

#include <linux/capability.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>

#include "lib/kernel/system.h"
#include "lib/system/files.h"
#include "lib/system/words.h"

namespace weft {
namespace {

constexpr const char* kOomScore = "/proc/self/oom_score_adj";
constexpr const char* kOomExempt = "-1000";

// prctl speaks only of its caller. What it sets, PF_MEMALLOC_NOIO, shows in every thread's stat.
bool every_thread_is_flusher() {
  constexpr u64 kNoIoFlag = 0x80000;
  constexpr size_t kFlagsAfterName = 6;
  bool seen = false;
  for (const std::string& path : paths_matching("/proc/self/task/*/stat")) {
    const std::string stat = kernel::read_text(path);
    if (stat.empty()) continue;  // It has ended.
    const auto fields = split(stat.substr(stat.rfind(')') + 2), ' ');
    if ((number_in(fields.at(kFlagsAfterName)).value_or(0) & kNoIoFlag) == 0) return false;
    seen = true;
  }
  return seen;
}

// Under a limit, locking future memory would make some later allocation fail.
bool may_lock_everything() {
  rlimit limit{};
  if (getrlimit(RLIMIT_MEMLOCK, &limit) == 0 && limit.rlim_max == RLIM_INFINITY) {
    limit.rlim_cur = RLIM_INFINITY;
    return setrlimit(RLIMIT_MEMLOCK, &limit) == 0;
  }
  // Only the first user namespace, which maps every ID, has a capability that lifts the limit.
  return kernel::has_capability(CAP_IPC_LOCK) &&
         kernel::read_text("/proc/self/uid_map").ends_with(" 4294967295");
}

}  // namespace

void harden_process() {
  prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0);
  if (may_lock_everything()) mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT);
  (void)kernel::write_attribute(kOomScore, kOomExempt);  // hardening() tells.
}

Hardening hardening() {
  return {.io_flusher = every_thread_is_flusher(),
          .memory_locked = number_in(kernel::own_status("VmLck")).value_or(0) != 0,
          .oom_exempt = kernel::read_text(kOomScore) == kOomExempt};
}

std::string describe_gaps(const Hardening& state) {
  std::string gaps;
  if (!state.io_flusher) gaps += ", the I/O flusher flag";
  if (!state.memory_locked) gaps += ", locked memory";
  if (!state.oom_exempt) gaps += ", exemption from the OOM killer";
  if (gaps.empty()) return gaps;
  return fmt::format(
      "the daemon lacks {}, so a file system on its device can hang when memory is short; run it "
      "as root with CAP_SYS_RESOURCE and CAP_IPC_LOCK",
      gaps.substr(2));
}

}  // namespace weft
