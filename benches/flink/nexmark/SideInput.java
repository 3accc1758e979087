// The 10,000-row table of q13, as a function from key to value.
//
// No connector in Flink's package can be looked up in, and a regular join would keep every bid.
// This does the work of a lookup join whose whole table is cached.

import java.util.HashMap;
import java.util.Map;
import org.apache.flink.table.annotation.DataTypeHint;
import org.apache.flink.table.data.StringData;
import org.apache.flink.table.functions.FunctionContext;
import org.apache.flink.table.functions.ScalarFunction;

public class SideInput extends ScalarFunction {
  private transient Map<Long, StringData> values;

  @Override
  public void open(FunctionContext context) {
    values = new HashMap<>();
    for (long key = 0; key < 10_000; key++) {
      values.put(key, StringData.fromString(Long.toString(key)));
    }
  }

  public @DataTypeHint(value = "STRING", bridgedTo = StringData.class) StringData eval(Long key) {
    return values.get(key);
  }
}
