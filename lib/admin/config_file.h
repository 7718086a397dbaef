// NAME.toml: reading it, and changing single keys while the rest stays as its owner wrote it.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "lib/admin/config.h"
#include "lib/array/report.h"
#include "lib/system/files.h"

namespace weft {

// Safe on any bytes. An error names `file`, the line and the key.
Result<Config> parse_config(std::string_view bytes, const std::string& file);
// The defaults if there is no such file.
Result<Config> load_config(const std::string& file);

// A key with its value as TOML spells it.
struct ConfigEdit {
  std::string key;
  std::string literal;
};
std::vector<ConfigEdit> edits_for(const std::vector<KeyValue>& assignments);
std::vector<ConfigEdit> edits_to_remember(const std::string& uuid,
                                          const std::vector<std::string>& members);

// The result is UTF-8, and parses.
Result<std::string> edit_config(std::string_view bytes, const std::vector<ConfigEdit>& edits,
                                const std::string& file);
// Leaves only the commit to be done.
Status stage_config(StagedFile& staged, const std::string& file,
                    const std::vector<ConfigEdit>& edits);
Status update_config(const std::string& file, const std::vector<ConfigEdit>& edits);

// Where the members are, or were last seen.
std::vector<std::string> member_paths(const Report& report);

}  // namespace weft
