// Keeps the daemon serving when memory is short. The deadlock to avoid: the daemon allocates,
// the kernel reclaims by writing dirty pages to the array, and that write waits for the daemon.
#pragma once

#include <string>

namespace weft {

// Sets the I/O flusher flag, locks pages as they are first used, and opts out of the OOM killer,
// each as far as privilege allows. Call before any thread or ring exists: threads inherit the flag.
void harden_process();

// What holds now, as the kernel reports it.
struct Hardening {
  bool io_flusher = false;  // On every thread, io_uring's workers included.
  bool memory_locked = false;
  bool oom_exempt = false;
};
Hardening hardening();

// One line that names what does not hold and the remedy; empty if all does.
std::string describe_gaps(const Hardening& state);

}  // namespace weft
