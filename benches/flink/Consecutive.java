// A table function that gives `count` consecutive numbers, from `first` on. Flink plans an UNNEST
// of a constant array as a join on one subtask, which would slow the query under test.

import org.apache.flink.table.functions.TableFunction;

public class Consecutive extends TableFunction<Long> {
  public void eval(Long first, Integer count) {
    for (int i = 0; i < count; i++) {
      collect(first + i);
    }
  }
}
