// Runs a SQL query on a Flink cluster inside this JVM, first to warm up and then for the time,
// which it writes to `seconds.txt`.
// Arguments: WARM_UP_TABLE_DDL INPUT_TABLE_DDL SQL [KEY=VALUE...]

import java.nio.file.Files;
import java.nio.file.Path;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.table.api.TableDescriptor;
import org.apache.flink.table.api.TableEnvironment;

public class Job {
  public static void main(String[] args) {
    try {
      var settings = new Configuration();
      for (int i = 3; i < args.length; i++) {
        String[] pair = args[i].split("=", 2);
        settings.setString(pair[0], pair[1]);
      }
      run(settings, args[0], args[2]);
      Files.writeString(Path.of("seconds.txt"), Double.toString(run(settings, args[1], args[2])));
    } catch (Throwable error) {
      error.printStackTrace();
      // The cluster's threads could keep a failed JVM alive.
      System.exit(1);
    }
    System.exit(0);
  }

  /** Returns the job's seconds by Flink's own clock, without planning or the cluster's start. */
  private static double run(Configuration settings, String table, String sql) throws Exception {
    var tables = TableEnvironment.create(settings);
    tables.executeSql(table);
    var sink = TableDescriptor.forConnector("blackhole").build();
    var job = tables.sqlQuery(sql).executeInsert(sink).getJobClient().orElseThrow();
    return job.getJobExecutionResult().get().getNetRuntime() / 1e3;
  }
}
