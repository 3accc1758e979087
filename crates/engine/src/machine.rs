//! How much memory this process may have: the machine's, or its container's if that is less.

use std::process::Command;

/// What is assumed of a system that does not say.
const USUAL_BYTES: u64 = 4 << 30;
/// A container's limit under cgroups v2 and v1. With no limit, the first holds `max` and the second a huge number.
const CGROUP_LIMITS: [&str; 2] = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"];

pub(crate) fn memory_bytes() -> u64 {
    let mut bytes = physical_bytes().unwrap_or(USUAL_BYTES);
    for path in CGROUP_LIMITS {
        if let Some(limit) = std::fs::read_to_string(path).ok().and_then(|text| positive_number(&text)) {
            bytes = bytes.min(limit);
        }
    }
    bytes
}

fn physical_bytes() -> Option<u64> {
    if cfg!(target_os = "linux") {
        return total_in_meminfo(&std::fs::read_to_string("/proc/meminfo").ok()?);
    }
    let (program, name) =
        if cfg!(target_os = "macos") { ("/usr/sbin/sysctl", "hw.memsize") } else { ("/sbin/sysctl", "hw.physmem") };
    let output = Command::new(program).args(["-n", name]).output().ok()?;
    positive_number(&String::from_utf8_lossy(&output.stdout))
}

fn total_in_meminfo(meminfo: &str) -> Option<u64> {
    let total = meminfo.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    positive_number(total.strip_suffix("kB")?)?.checked_mul(1024)
}

fn positive_number(text: &str) -> Option<u64> {
    text.trim().parse().ok().filter(|number| *number > 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn meminfo_gives_the_total_in_bytes() {
        let meminfo = "MemFree:         1000 kB\nMemTotal:       24576000 kB\nSwapTotal:  5 kB\n";
        assert_eq!(total_in_meminfo(meminfo), Some(25_165_824_000));
        assert_eq!(total_in_meminfo("MemFree: 1000 kB\n"), None);
    }

    #[test]
    fn a_cgroup_with_no_limit_gives_none() {
        assert_eq!(positive_number("536870912\n"), Some(512 << 20));
        assert_eq!(positive_number("max\n"), None);
    }

    #[test]
    fn this_machine_says_how_much_it_has() {
        assert!(physical_bytes().is_some_and(|bytes| bytes >= memory_bytes()));
    }
}
