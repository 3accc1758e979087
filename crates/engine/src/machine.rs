//! How much memory this process may have: the machine's, or less if a cgroup says so. A container, a systemd unit and
//! a slice each have a cgroup, and the limits of all that enclose the process apply.

use std::path::Path;
use std::process::Command;

/// What is assumed of a system that does not say.
const USUAL_BYTES: u64 = 4 << 30;

pub(crate) fn memory_bytes() -> u64 {
    let physical = physical_bytes().unwrap_or(USUAL_BYTES);
    let membership = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    cgroup_limit(Path::new("/sys/fs/cgroup"), &membership).map_or(physical, |limit| limit.min(physical))
}

/// The lowest limit of the process's cgroups and their ancestors. `membership` is the text of `/proc/self/cgroup`.
fn cgroup_limit(root: &Path, membership: &str) -> Option<u64> {
    let mut v2_path = "";
    let mut v1_path = "";
    for line in membership.lines() {
        let mut fields = line.splitn(3, ':').skip(1);
        let (Some(controllers), Some(path)) = (fields.next(), fields.next()) else { continue };
        if controllers.is_empty() {
            v2_path = path;
        } else if controllers.split(',').any(|controller| controller == "memory") {
            v1_path = path;
        }
    }
    // Past `memory.high`, a process is not killed, but it is slowed to a crawl.
    let files = [
        (root.to_owned(), v2_path, "memory.max"),
        (root.to_owned(), v2_path, "memory.high"),
        (root.join("memory"), v1_path, "memory.limit_in_bytes"),
    ];
    let mut limits = Vec::new();
    for (mount, path, name) in files {
        // In a container the path may not exist, since the container's own cgroup is mounted as the root.
        for group in Path::new(path.trim_start_matches('/')).ancestors() {
            // With no limit, a file holds `max` or a huge number.
            let text = std::fs::read_to_string(mount.join(group).join(name)).unwrap_or_default();
            limits.extend(positive_number(&text));
        }
    }
    limits.into_iter().min()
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
    fn the_lowest_limit_of_any_enclosing_cgroup_applies() {
        let root = tempfile::tempdir().unwrap();
        let write = |path: &str, text: &str| {
            let path = root.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        };
        let limit = |membership| cgroup_limit(root.path(), membership);
        let unit = "0::/system.slice/a:b.service\n";
        write("system.slice/a:b.service/memory.max", "max\n");
        write("system.slice/other.service/memory.max", "1\n");
        assert_eq!(limit(unit), None);
        write("system.slice/a:b.service/memory.max", "900\n");
        assert_eq!(limit(unit), Some(900));
        write("system.slice/memory.high", "800\n");
        assert_eq!(limit(unit), Some(800));

        write("memory/jobs/memory.limit_in_bytes", "700\n");
        assert_eq!(limit("5:cpu:/other\n4:hugetlb,memory:/jobs/one\n0::/\n"), Some(700));
        write("memory.max", "600\n");
        assert_eq!(limit("0::/docker/unseen\n"), Some(600));
        assert_eq!(limit(""), Some(600));
    }

    #[test]
    fn this_machine_says_how_much_it_has() {
        assert!(physical_bytes().is_some_and(|bytes| bytes >= memory_bytes()));
    }
}
