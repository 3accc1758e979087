// Runs a SQL query on Structured Streaming, one file per batch, into Parquet.
// Arguments: WARM_UP_FOLDER INPUT_FOLDER VIEW FORMAT SCHEMA SQL OUTPUT_MODE [WATERMARK_DELAY]
package race

import org.apache.spark.sql.{DataFrame, SparkSession}
import org.apache.spark.sql.streaming.Trigger

object Structured {
  def main(args: Array[String]): Unit = {
    val Array(warmUp, input, view, format, schema, sql, mode, delay @ _*) = args
    val spark = SparkSession.builder().getOrCreate()
    try Timing.afterWarmUp(warmUp, input) { (files, folder) =>
      val source = spark.readStream
        .format(format)
        .schema(schema)
        .option("maxFilesPerTrigger", 1)
        .load(files.getPath)
      delay.foldLeft(source)(_.withWatermark("ts", _)).createOrReplaceTempView(view)

      val out = s"$folder/out"
      val writer = spark
        .sql(sql)
        .writeStream
        .outputMode(mode)
        .option("checkpointLocation", s"$folder/checkpoint")
        .trigger(Trigger.AvailableNow())
      // The file sink takes only appends, so updates are written batch by batch.
      val sink =
        if (mode == "append") writer.format("parquet").option("path", out)
        else writer.foreachBatch((rows: DataFrame, id: Long) => rows.write.parquet(s"$out/$id"))
      Timing.seconds(sink.start().awaitTermination())
    }
    finally spark.stop()
  }
}
