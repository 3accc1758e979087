// Makes Flink's `filesystem` connector hand out files in the order of their names.
//
// Flink's own class of this name picks them in no fixed order, so a watermark would have to lag by
// the whole input, and every window would stay in memory to the end. SQL cannot choose an assigner,
// so this one goes before Flink's on the class path. Reading and parsing are Flink's own.

package org.apache.flink.connector.file.src.assigners;

import java.util.Collection;
import java.util.Comparator;
import java.util.List;
import java.util.Optional;
import java.util.PriorityQueue;
import org.apache.flink.connector.file.src.FileSourceSplit;

public class LocalityAwareSplitAssigner implements FileSplitAssigner {
  private final PriorityQueue<FileSourceSplit> waiting =
      new PriorityQueue<>(
          Comparator.comparing((FileSourceSplit split) -> split.path().getName())
              .thenComparingLong(FileSourceSplit::offset));

  public LocalityAwareSplitAssigner(Collection<FileSourceSplit> splits) {
    waiting.addAll(splits);
  }

  @Override
  public Optional<FileSourceSplit> getNext(String host) {
    return Optional.ofNullable(waiting.poll());
  }

  @Override
  public void addSplits(Collection<FileSourceSplit> splits) {
    waiting.addAll(splits);
  }

  @Override
  public Collection<FileSourceSplit> remainingSplits() {
    return List.copyOf(waiting);
  }
}
