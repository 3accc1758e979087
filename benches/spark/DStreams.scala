// Runs a text workload on DStreams, one file per batch, on a clock that is stepped as soon as the
// batch before is done. It is in Spark's own package because that clock is private to it.
// Arguments: WARM_UP_FOLDER INPUT_FOLDER JOB
package org.apache.spark.streaming

import java.io.File
import java.nio.file.{Files, Path}
import java.util.concurrent.{LinkedBlockingQueue, TimeUnit}

import scala.annotation.{nowarn, tailrec}
import scala.jdk.CollectionConverters._

import org.apache.spark.{SparkConf, SparkContext}
import org.apache.spark.rdd.RDD
import org.apache.spark.storage.StorageLevel
import org.apache.spark.streaming.dstream.{DStream, InputDStream}
import org.apache.spark.util.ManualClock

import race.Timing

@nowarn("cat=deprecation")
object DStreams {
  private val Interval = Seconds(1)

  // Static, because a checkpoint serialises the closures that fill it.
  private val results = new LinkedBlockingQueue[String]

  /** Gives batch n the nth file. `queueStream` would do, but it cannot be checkpointed. */
  private class FilePerBatch(
      streaming: StreamingContext,
      files: Array[String],
      read: (SparkContext, String) => RDD[String]
  ) extends InputDStream[String](streaming) {
    override def start(): Unit = ()
    override def stop(): Unit = ()
    override def compute(time: Time): Option[RDD[String]] =
      files.lift(((time - zeroTime) / Interval).toInt - 1).map(read(context.sparkContext, _))
  }

  private def inParallel(spark: SparkContext, file: String): RDD[String] =
    spark.textFile(file, spark.defaultParallelism)

  /** For a tiny file, which takes less time to read than `textFile` takes to plan. */
  private def inOneTask(spark: SparkContext, file: String): RDD[String] =
    spark.parallelize(Seq(file), 1).flatMap(name => Files.readAllLines(Path.of(name)).asScala)

  private def publish[T](stream: DStream[T])(answer: RDD[T] => Iterable[Any]): Unit =
    stream.foreachRDD((batch: RDD[T]) => results.put(answer(batch).mkString(" ")))

  private def define(job: String, ssc: StreamingContext, files: Array[String], folder: File): Unit =
    job match {
      case "grep" =>
        val lines = new FilePerBatch(ssc, files, inParallel)
        publish(lines.filter(_.contains("abc")))(matches => Seq(matches.count()))
      case "topk" =>
        // The inverse function needs checkpoints; the stateless jobs are spared them.
        ssc.checkpoint(s"$folder/checkpoint")
        val counts = new FilePerBatch(ssc, files, inParallel)
          .flatMap(_.split(" "))
          .map((_, 1L))
          .reduceByKeyAndWindow(_ + _, _ - _, Seconds(30), Interval, filterFunc = _._2 > 0)
          // The default would serialise the window's counts in one batch to read them in the next.
          .persist(StorageLevel.MEMORY_ONLY)
        publish(counts)(_.takeOrdered(10)(Ordering.by { case (word, n) => (-n, word) }))
      case "small" =>
        val keys = new FilePerBatch(ssc, files, inOneTask)
        publish(keys.map((_, 1L)).reduceByKey(_ + _))(_.collect())
    }

  /** Waits for a batch's result, and throws the job's error if it fails instead. */
  @tailrec private def nextResult(ssc: StreamingContext): String =
    results.poll(1, TimeUnit.SECONDS) match {
      case null if ssc.awaitTerminationOrTimeout(1) => sys.error("the stream stopped early")
      case null => nextResult(ssc)
      case result => result
    }

  def main(args: Array[String]): Unit = {
    val Array(warmUp, input, job) = args
    val conf = new SparkConf().set("spark.streaming.clock", classOf[ManualClock].getName)
    val spark = new SparkContext(conf)
    try Timing.afterWarmUp(warmUp, input) { (from, folder) =>
      val files = from.listFiles().map(_.getPath).sorted
      val ssc = new StreamingContext(spark, Interval)
      define(job, ssc, files, folder)
      ssc.start()
      val clock = ssc.scheduler.clock.asInstanceOf[ManualClock]
      try Timing.seconds {
        for (file <- files) {
          clock.advance(Interval.milliseconds)
          println(s"$file: ${nextResult(ssc)}")
        }
      }
      finally ssc.stop(stopSparkContext = false)
    }
    finally spark.stop()
  }
}
