// Running other programs, with no shell in between, and waiting for them.
#pragma once

#include <sys/types.h>

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "lib/base/result.h"

namespace weft {

// Starts it in a session of its own, with default signals and no descriptor but `output`, which
// takes its standard output and error. `variables` are "NAME=VALUE", added to this process's own.
// Its standard input is `input`, or else empty.
Result<pid_t> spawn(const std::vector<std::string>& arguments, int output,
                    const std::vector<std::string>& variables = {}, int input = -1);

// Whether any process, child or not, has ended within `patience`.
bool wait_until_gone(pid_t pid, std::optional<Duration> patience);

struct ChildExit {
  Status status;  // kRefused, saying how it ended, unless it exited with 0.
  bool killed = false;
};
// Waits for a child.
ChildExit reap(pid_t pid, const std::string& program);

// Runs it to its end, or kills it after `patience`. An error carries its last line of output.
Status run_program(const std::vector<std::string>& arguments, std::optional<Duration> patience,
                   const std::vector<std::string>& variables = {}, std::string_view input = {});

// Asks `done` every few milliseconds until it agrees, which is returned, or time is up.
bool wait_until(Duration patience, const std::function<bool()>& done);

}  // namespace weft
